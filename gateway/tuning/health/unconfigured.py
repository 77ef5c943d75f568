"""The health of a loop of which nothing is known but its record."""

from collections.abc import Sequence

import numpy as np

from gateway.tuning.arrays import Floats
from gateway.tuning.health.assessment import FAILURE_CODES, FEWEST_SAMPLES, Health, assess
from gateway.tuning.health.controller import reset_time
from gateway.tuning.health.series import bridged, longest_stretch
from gateway.tuning.health.stiction import WEIGHTS

HOLD_RESETS = 6.0
"""The usual rules set the reset time near the process's lag, and a response plays out within about six of those."""
SHORTEST_HOLD = 16
"""In samples."""
FEWEST_HOLDS = 10
PERCENT = (0.0, 100.0)
FEWEST_LEVELS = 20
"""An output that takes fewer values rests at its extremes by chance."""
RARELY = 0.05
LARGE_STEP = 0.2


def assess_unconfigured(
    sp: Floats, pv: Floats, op: Floats, auto: Floats | None, *, step: float, weights: Sequence[float] = WEIGHTS
) -> tuple[Health, float]:
    """As `assess`, with the hold that was taken. The output's limits are taken to be its extremes."""
    good = (np.abs([sp, pv, op]) < FAILURE_CODES).all(axis=0)
    levels = np.unique(op[good])
    limits = (float(levels[0]), float(levels[-1])) if len(levels) >= FEWEST_LEVELS else PERCENT
    if auto is None:
        auto = np.full(len(op), float(not _is_set_by_hand(op[good])))
    closed = longest_stretch(good & (auto == 1), gap=SHORTEST_HOLD)
    reset = reset_time(bridged(sp - pv, closed), bridged(op, closed)) if len(closed) >= FEWEST_SAMPLES else 0.0
    hold = step * max(min(HOLD_RESETS * reset, len(closed) / FEWEST_HOLDS), SHORTEST_HOLD)
    return assess(sp, pv, op, auto, step=step, op_limits=limits, hold=hold, weights=weights), hold


def _is_set_by_hand(op: Floats) -> bool:
    """A controller's output moves often, or else in steps that are small beside its range, or rests at a limit."""
    if np.isin(op, PERCENT).all():
        return False
    moves = np.abs(np.diff(op))
    return bool(np.count_nonzero(moves) <= RARELY * len(op) and moves.max(initial=0.0) >= LARGE_STEP * np.ptp(op))
