"""What the gateway has changed on a unit, in order, so that it can be undone."""

from collections.abc import Container
from dataclasses import asdict, dataclass, field
from typing import Any, Self


@dataclass
class Change:
    signal: str
    old: float
    new: float


@dataclass
class Ledger:
    changes: list[Change] = field(default_factory=list)
    unsettled: set[str] = field(default_factory=set)
    """Written, but not yet seen to survive a scan: whatever these hold is the gateway's doing."""
    foreign: set[str] = field(default_factory=set)
    """Changed by someone else, and therefore left alone."""
    token: int = 0
    """What the gateway may have put in the unit's owner tag."""
    residue: dict[str, float] = field(default_factory=dict)
    """What the controller had made of a failed write a scan later. Any other new value is someone else's."""
    tracked: dict[str, float] = field(default_factory=dict)
    """Setpoints that follow the PV in manual, each with the value that it gets back in auto."""
    marked: int = 0
    """The depth at the latest mark. It is not stored, since a restart undoes everything."""

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> Self:
        changes = [Change(**each) for each in data.get("changes", ())]
        unsettled, foreign = set(data.get("unsettled", ())), set(data.get("foreign", ()))
        return cls(changes, unsettled, foreign, data.get("token", 0), data.get("residue", {}), data.get("tracked", {}))

    def to_json(self) -> dict[str, Any]:
        return {
            "changes": [asdict(change) for change in self.changes],
            "unsettled": sorted(self.unsettled),
            "foreign": sorted(self.foreign),
            "token": self.token,
            "residue": self.residue,
            "tracked": self.tracked,
        }

    def mark(self) -> int:
        """The depth to unwind to in order to get the present state back."""
        self.marked = len(self.changes)
        return self.marked

    def enter(self, change: Change, among: Container[str]) -> None:
        """Joins the change to its signal's last one, if no mark and only signals `among` these lie between."""
        self.unsettled.add(change.signal)
        for earlier in reversed(self.changes[self.marked :]):
            if earlier.signal not in among:
                break
            if earlier.signal == change.signal:
                earlier.new = change.new
                return
        self.changes.append(change)

    def values_of(self, signal: str) -> list[float]:
        """The original value, and those that the gateway's changes ended on."""
        return [value for change in self.changes if change.signal == signal for value in (change.old, change.new)]
