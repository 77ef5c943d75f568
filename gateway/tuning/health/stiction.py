"""A Hammerstein test: does a sticking valve ahead of linear dynamics predict the PV better than the dynamics alone?

The dynamics are fitted freely, so the test is the same for self-regulating and integrating loops.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from gateway.tuning.arrays import Floats
from gateway.tuning.health.series import block_means

POINTS_PER_CYCLE = 16
LAGS = 6
FEWEST_POINTS = 64
WANTED_POINTS = 128
MOST_POINTS = 400
BANDS = (0.4, 0.6, 0.8, 1.0, 1.2, 1.4, 1.6, 1.9)
"""How far the output must pull to free the valve, in standard deviations of the output."""
JUMPS = (0.45, 0.9)
"""The share of that pull that the valve then makes up."""
UNEXPLAINED_FLOOR = 0.001
"""Of the PV's variance: improving on a prediction that is this good proves nothing."""


def stiction_evidence(pv: Floats, op: Floats, period: float) -> float | None:
    """The share of the linear model's prediction error that the best valve removes. `period` is in samples."""
    width = max(min(round(period / POINTS_PER_CYCLE), len(pv) // WANTED_POINTS), 1)
    pv, op = (block_means(values, width)[-MOST_POINTS:] for values in (pv, op))
    if len(pv) < FEWEST_POINTS or not (pv.std() > 0 and op.std() > 0):
        return None
    pv, op = ((values - values.mean()) / values.std() for values in (pv, op))
    commands = op.tolist()
    valves = _past(np.array([_positions(commands, band, jump) for band in BANDS for jump in JUMPS]))
    target = pv[LAGS:]
    basis, _ = np.linalg.qr(np.column_stack([np.ones(len(target)), _past(pv), _past(op)]))
    missed = target - basis @ (target @ basis)
    extra = valves - basis @ (basis.T @ valves)
    fit = missed @ extra
    weights = np.linalg.solve(extra.mT @ extra + 1e-6 * np.eye(LAGS), fit[..., None])[..., 0]
    removed = (fit * weights).sum(axis=1).max() / (missed @ missed + UNEXPLAINED_FLOOR * len(target))
    # The best of many valves also removes some error from a linear loop.
    chance = 3 * LAGS / (len(target) - 4 * LAGS)
    return float(np.clip((removed - chance) / (1 - chance), 0, 1))


def _past(values: Floats) -> Floats:
    return np.ascontiguousarray(sliding_window_view(values[..., :-1], LAGS, axis=-1))


def _positions(commands: list[float], band: float, jump: float) -> list[float]:
    position, behind, positions = 0.0, band * (1 - jump), []
    for command in commands:
        if command - position > band:
            position = command - behind
        elif position - command > band:
            position = command + behind
        positions.append(position)
    return positions
