"""A unit's signals, as far as restoring it needs to know them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple


class LoopSignals(NamedTuple):
    pv: str
    sp: str
    op: str
    load: str
    mode: str
    target: str
    """The signal that `mode` follows; not in any reading where the block has none."""
    tuning: tuple[str, ...]
    auto: float
    manual: float
    tracks: bool
    """Whether the setpoint follows the PV in manual."""
    op_drift: float
    sp_drift: float
    """How far the output, and a tracking setpoint, may move between a reading and the change of mode after it."""


class CascadeSignals(NamedTuple):
    outer: LoopSignals
    inner: LoopSignals
    cascade: float
    """The inner loop's mode while it takes its setpoint from the outer."""
    initialising: float | None = None
    """What the outer loop's mode may read while it does not."""
    slope: float = 1.0
    offset: float = 0.0

    def closed(self, values: Mapping[str, float]) -> bool:
        return values.get(self.inner.mode) == self.cascade

    def asked(self, values: Mapping[str, float]) -> float:
        """The inner setpoint that the outer loop's output stands for."""
        return self.slope * (values[self.outer.op] + values.get(self.outer.load, 0.0)) + self.offset


@dataclass(frozen=True)
class SignalMap:
    loops: tuple[LoopSignals, ...]
    owner: str
    same: Callable[[str, float, float], bool]
    """Whether two readings of a signal mean one stored value."""
    cascades: tuple[CascadeSignals, ...] = ()
    """Innermost first."""

    def feeding(self, inner: LoopSignals) -> CascadeSignals | None:
        return next((each for each in self.cascades if each.inner == inner), None)

    def fed_by(self, outer: LoopSignals) -> CascadeSignals | None:
        return next((each for each in self.cascades if each.outer == outer), None)
