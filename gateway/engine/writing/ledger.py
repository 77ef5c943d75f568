"""What was on a unit, what the gateway may have written, and whose doing each value is."""

from collections.abc import Container, Mapping
from dataclasses import asdict, dataclass, field
from typing import Any, Self

VERSION = 2


@dataclass
class Change:
    signal: str
    old: float
    new: float


@dataclass(eq=False)
class Sent:
    """A write that has not yet been seen to survive a scan."""

    signal: str
    old: float
    new: float
    restoring: bool = False
    answered: bool = False
    slow: bool = False
    """Whether a reading has shown that it had not landed yet."""
    shown: bool = False
    """Whether a reading has shown that it landed. Until then it still may."""


@dataclass
class Ledger:
    changes: list[Change] = field(default_factory=list)
    """In order. The first `old` of a signal is what was there."""
    known: dict[str, float] = field(default_factory=dict)
    """What each signal was last seen to hold. A signal that the controller itself is moving has no entry."""
    open: list[Sent] = field(default_factory=list)
    theirs: dict[str, float] = field(default_factory=dict)
    """Values that someone else has set."""
    unclear: dict[str, float] = field(default_factory=dict)
    """Values that could be the gateway's doing or someone else's."""
    tracked: dict[str, float] = field(default_factory=dict)
    """Setpoints that follow the PV in manual, each with the value that it gets back in auto."""
    handover: dict[str, float] = field(default_factory=dict)
    """Outputs and tracking setpoints as last seen before a change of mode froze them."""
    staged: list[str] = field(default_factory=list)
    """Signals with a write address or a commit, once for each write that may be waiting there."""
    token: int = 0
    """What the gateway may have put in the unit's owner tag."""
    armed: bool = False
    """The token has been seen there, and the gateway has not begun to take it out."""
    fired: bool = False
    """The watchdog has acted."""
    stale: bool = False
    """The unit has gone unwatched for so long that what was there may no longer suit it."""
    written_at: str | None = None
    marked: int = 0
    """The depth at the latest mark."""

    @classmethod
    def from_json(cls, data: Mapping[str, Any], start: Mapping[str, float]) -> Self:
        """`start` is the plan's, which a ledger of version 1 needs."""
        changes = [Change(**each) for each in data.get("changes", ())]
        if "version" not in data:
            return cls._from_version_1(data, changes, start)
        # Whether a write was answered or shown is not stored in time, so after a restart it is open again.
        sent = [Sent(each["signal"], each["old"], each["new"], each["restoring"]) for each in data["open"]]
        return cls(
            **{key: data[key] for key in data.keys() - {"version", "changes", "open"}}, changes=changes, open=sent
        )

    @classmethod
    def _from_version_1(cls, data: Mapping[str, Any], changes: list[Change], start: Mapping[str, float]) -> Self:
        last, unsettled, token = (
            {each.signal: each for each in changes},
            data.get("unsettled", ()),
            data.get("token", 0),
        )
        known = {**start, **{signal: each.new for signal, each in last.items()}, **data.get("residue", {})}
        ledger = cls(changes, known if changes else {}, tracked=dict(data.get("tracked", {})), token=token)
        ledger.open = [Sent(each.signal, each.old, each.new) for each in last.values() if each.signal in unsettled]
        ledger.known |= {sent.signal: sent.old for sent in ledger.open}
        # It named what someone else had changed, but not the value. That is filled in at the first reading.
        ledger.theirs = {signal: known.get(signal, 0.0) for signal in data.get("foreign", ())}
        ledger.armed = bool(token and changes)
        return ledger

    def to_json(self) -> dict[str, Any]:
        return asdict(self) | {"version": VERSION}

    def mark(self) -> int:
        """The depth to unwind to in order to get the present state back."""
        self.marked = len(self.changes)
        return self.marked

    def enter(self, change: Change, among: Container[str]) -> None:
        """Joins the change to its signal's last one, if no mark and only signals `among` these lie between."""
        for earlier in reversed(self.changes[self.marked :]):
            if earlier.signal not in among:
                break
            if earlier.signal == change.signal:
                earlier.new = change.new
                return
        self.changes.append(change)

    def was(self, mark: int = 0) -> dict[str, float]:
        """What each signal that has been written since the mark held then."""
        return {change.signal: change.old for change in reversed(self.changes[mark:])}

    def written(self) -> dict[str, float]:
        """The last value entered for each signal."""
        return {change.signal: change.new for change in self.changes}

    def open_on(self, signal: str) -> list[Sent]:
        """The latest first."""
        return [sent for sent in reversed(self.open) if sent.signal == signal]
