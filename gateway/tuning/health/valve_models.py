"""Two Hammerstein tests: does a faulty valve ahead of linear dynamics explain the PV better than the dynamics alone?

The signals come averaged to a few hundred points, and scaled to a mean of 0 and a standard deviation of 1.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.optimize import nnls
from scipy.signal import lfilter

from gateway.tuning.arrays import Floats

LAGS = 6
BANDS = (0.4, 0.6, 0.8, 1.0, 1.2, 1.4, 1.6, 1.9)
"""How far the output must pull to free the valve, in standard deviations of the output."""
JUMPS = (0.45, 0.9)
"""The share of that pull that the valve then makes up."""
UNEXPLAINED_FLOOR = 0.001
"""Of the PV's variance: improving on a prediction that is this good proves nothing."""
PLAYS = (0.08, 0.16, 0.24, 0.31, 0.37, 0.42, 0.46)
"""Half the dead band, as a share of the output's range."""
MISFIT_FLOOR = 0.02
"""As UNEXPLAINED_FLOOR, for a whole simulated response."""
VALVES_TRIED = 3


def stick_slip(pv: Floats, op: Floats) -> float:
    """The share of the error in predicting the next PV that the best jumping valve removes.

    The dynamics are fitted freely, so the test is the same for self-regulating and integrating loops.
    """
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


def dead_band(sp: Floats, pv: Floats, op: Floats) -> float:
    """The share of the misfit to the whole PV that the best valve with play removes. A rising `op` must raise the PV.

    The rival is any response to the output that never turns back, with a drift. It may also follow the setpoint, since
    a free valve that offsets a wandering load moves without moving the PV, just as one with play does.
    """
    op, sp = (op - op[0]) / np.ptp(op), sp - sp[0]
    rival = [op, *(_lagged(op, lag) for lag in (1, 3, 9, 27, 200)), sp, _lagged(sp, 1), _lagged(sp, 3)]
    rival += [_lagged(op, *lags) for lags in ((1, 1, 1), (2.5, 2.5, 2.5), (6, 6, 6), (1, 200), (4, 200))]
    rival += [np.concatenate([np.zeros(delay), op[:-delay]]) for delay in (1, 2, 4, 7)]
    valves = np.array([_positions((op + side * play).tolist(), play, 0.0) for play in PLAYS for side in (-1, 0, 1)])
    drift, _ = np.linalg.qr(np.vander(np.arange(len(pv)), 2))
    pv, linear, valves = (
        rows - rows @ drift @ drift.T for rows in (pv, np.array(rival), np.vstack([valves, _lagged(valves, 2)]))
    )
    likeliest = np.argsort(valves @ pv / (np.linalg.norm(valves, axis=1) + 1e-6))[-VALVES_TRIED:]
    without = _misfit(linear, pv)
    best = min(_misfit(np.vstack([linear, valves[i]]), pv) for i in likeliest)
    return max(without - best, 0.0) / (without + MISFIT_FLOOR * float(pv @ pv) + 1e-6)


def _misfit(responses: Floats, pv: Floats) -> float:
    # The small ridge keeps the solver from circling among responses that are alike.
    count = len(responses)
    return float(nnls(np.vstack([responses.T, 1e-4 * np.eye(count)]), np.pad(pv, (0, count)), maxiter=1000)[1] ** 2)


def _lagged(values: Floats, *lags: float) -> Floats:
    """Along the last axis, from rest. The lags are in points."""
    for pole in np.exp(-1 / np.array(lags)):
        values = lfilter([1 - pole], [1, -pole], values - values[..., :1])
    return values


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
