"""A unit's signals, as far as restoring it needs to know them."""

from collections.abc import Callable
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


@dataclass(frozen=True)
class SignalMap:
    loops: tuple[LoopSignals, ...]
    owner: str
    same: Callable[[str, float, float], bool]
    """Whether two readings of a signal mean one stored value."""
