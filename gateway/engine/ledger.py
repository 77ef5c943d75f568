"""What the gateway has changed on a unit, in order, so that it can be undone."""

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

    def values_of(self, signal: str) -> list[float]:
        """The original value, and those that the gateway wrote."""
        return [value for change in self.changes if change.signal == signal for value in (change.old, change.new)]
