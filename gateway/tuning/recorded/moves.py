"""Where something from outside moved a loop: a setpoint change, or an output move in manual.

Under feedback alone the output is a function of the PV, and a fit finds the controller's inverse as readily as the
plant. So only such moves count as information. All signals are evenly sampled, and time is in samples.
"""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d

from gateway.tuning.arrays import Floats
from gateway.tuning.recorded.runs import Mask, runs
from gateway.tuning.trace import white_noise_level

STANDS_OUT = 8.0
"""Times what the signal does anyway."""
HELD = 8
"""Samples for which an output must stand still to be taken as in manual."""
NEARBY = 41
SHORTEST_PLATEAU = 20


class Moves(NamedTuple):
    sizes: Floats
    """For each sample, about how far a move that begins there drives the output; 0 where there is none."""
    inferred: bool
    """Whether they were told from the shape of the signals, with no setpoint or mode to show them."""


def find_moves(op: Floats, pv: Floats, usable: Mask, sp: Floats | None = None, auto: Mask | None = None) -> Moves:
    """Nothing is taken from samples that are not `usable`."""
    joined = usable & np.append(False, usable[:-1])
    steps = _changes(op) * joined
    shown = np.zeros(len(op))
    for start, end in [] if auto is None else runs(joined & ~auto):
        # Other logic may drive an output whose own controller is in manual, and a mode code may be misread.
        if np.count_nonzero(steps[start:end]) < (end - start) / 5 or _ignores_pv(op[start:end], pv[start:end]):
            shown[start:end] = np.abs(steps[start:end])
    if sp is not None:
        shown = np.maximum(shown, _setpoint_moves(op, pv, sp, joined if auto is None else joined & auto))
    told = np.zeros(len(op))
    if auto is None:
        told = _held_steps(op, steps)
    if sp is None:
        closed = joined if auto is None else joined & auto
        told = np.max([told, _kicks(steps * closed, pv, closed), _level_shifts(op, pv, closed)], axis=0)
    if auto is None and not shown.any() and not told.any():
        start, end = max(runs(usable), key=lambda run: run[1] - run[0], default=(0, 0))
        if _ignores_pv(op[start:end], pv[start:end]):
            told[start:end] = np.abs(steps[start:end])
    return Moves(np.maximum(shown, told), not shown.any())


def _changes(signal: Floats) -> Floats:
    return np.diff(signal, prepend=signal[0])


def _setpoint_moves(op: Floats, pv: Floats, sp: Floats, closed: Mask) -> Floats:
    """Those that are larger than the PV's noise, and that the output answers."""
    changes = np.abs(_changes(sp)) * closed * (maximum_filter1d(np.abs(_changes(op)), NEARBY) > 0)
    if not changes.any():
        return changes
    travel, wander = float(np.ptp(sp[closed])), 1.5 * float(np.median(np.abs(sp - pv)[closed]))
    # A setpoint that never rests comes from a master or is itself noisy. It counts if it leads the PV a long way.
    restless = np.count_nonzero(changes) > np.count_nonzero(closed) / 2
    if travel < 2 * white_noise_level(pv) or (restless and travel < STANDS_OUT * wander):
        return np.zeros(len(sp))
    return changes * np.ptp(op[closed]) / travel


def _held_steps(op: Floats, steps: Floats) -> Floats:
    """Jumps of an output that otherwise stands still, unless they are only the resolution of a moving one."""
    at, sizes = np.flatnonzero(steps), np.zeros(len(op))
    if not len(at):
        return sizes
    # A step between two samples shows in both.
    firsts = at[np.diff(at, prepend=-HELD) > 2]
    lasts = at[np.diff(at, append=len(op) + HELD) > 2]
    jumps, rests = np.abs(op[lasts] - op[firsts - 1]), np.append(firsts[1:], len(op)) - lasts
    usual = float(np.median(np.abs(steps[at])))
    resolution = usual if len(at) > 30 and np.ptp(op) > 5 * usual else 0.0
    all_steps = np.mean(lasts - firsts <= 1) > 0.9 and np.median(jumps) > np.ptp(op) / STANDS_OUT
    alone = (lasts - firsts < HELD) & (rests >= HELD) & (jumps > STANDS_OUT / 2 * resolution)
    chosen = alone | (all_steps and np.median(rests) >= HELD)
    sizes[firsts[chosen]] = jumps[chosen]
    return sizes


def _kicks(steps: Floats, pv: Floats, closed: Mask) -> Floats:
    """Jumps of a moving output that nothing in the PV called for: proportional action on a setpoint step."""
    sizes, moved = np.zeros(len(pv)), np.abs(steps[steps != 0])
    if len(moved) < NEARBY:
        return sizes
    changes = np.abs(_changes(pv)) * closed
    usual, usual_pv = (
        float(np.percentile(moved, 75)),
        float(np.percentile(changes[changes > 0], 75) if changes.any() else 1),
    )
    for at in np.flatnonzero(np.abs(steps) > STANDS_OUT * usual)[:1000]:
        before = np.abs(steps[max(at - NEARBY, 0) : at])
        calm = max(usual, float(np.percentile(before, 90)))
        called_for = usual / usual_pv * changes[max(at - 2, 0) : at + 1].max()
        if abs(steps[at]) > STANDS_OUT * calm + 2 * called_for:
            sizes[at] = abs(steps[at])
    return sizes


def _level_shifts(op: Floats, pv: Floats, closed: Mask) -> Floats:
    """Integral action lets the output rest only with the PV at its setpoint. Rest at two levels means two setpoints."""
    sizes, half = np.zeros(len(op)), SHORTEST_PLATEAU // 2
    while (count := len(op) // (2 * half)) >= 3:
        ops, pvs = (each[: 2 * half * count].reshape(count, -1) for each in (op, pv))
        whole = closed[: 2 * half * count].reshape(count, -1)[:, 1:].min(axis=1)
        level, scatter, low, high = pvs.mean(axis=1), pvs.std(axis=1), ops.min(axis=1), ops.max(axis=1)
        creep = np.abs(ops[:, :half].mean(axis=1) - ops[:, half:].mean(axis=1))
        for apart in range(2, min(5, count)):
            shifted = np.abs(level[apart:] - level[:-apart]) > STANDS_OUT * np.maximum(
                scatter[apart:], scatter[:-apart]
            )
            for first in np.flatnonzero(shifted).tolist():
                last, start = first + apart, 2 * half * first
                away = np.abs(op[start : start + 2 * half * (apart + 1)] - ops[first].mean())
                rests = max(creep[first], creep[last]) < 0.04 * away.max()
                # An output that comes to rest at a limit has lost the PV to a load.
                alike = (low[first] == high[first]) == (low[last] == high[last])
                if rests and alike and whole[first : last + 1].all():
                    way = (pv[start : start + len(away)] - level[first]) / (level[last] - level[first])
                    sizes[[start + np.count_nonzero(way < share) for share in (0.3, 0.7)]] = away.max()
        half = half * 3 // 2
    return sizes


def _ignores_pv(op: Floats, pv: Floats) -> bool:
    """Whether the PV is no help in predicting the output, as in a sine or noise test in manual: Granger's test."""
    if len(op) < 100 or np.count_nonzero(np.diff(op)) < len(op) / 5:
        return False
    # Feedback on a slow plant shows only over the time that its output takes to move.
    slow = 1
    while len(op) > 100 * slow and np.std(op[2 * slow :] - op[: -2 * slow]) < 0.5 * np.std(op):
        slow *= 2
    for every in {1, slow}:
        outputs, pvs = (np.lib.stride_tricks.sliding_window_view(x[::every][:20_000] - x[0], 7) for x in (op, pv))
        own = np.column_stack([outputs[:, :-1], np.ones(len(outputs))])
        left = [
            np.sum((outputs[:, -1] - past @ np.linalg.lstsq(past, outputs[:, -1])[0]) ** 2)
            / (len(past) - past.shape[1])
            for past in (own, np.column_stack([own, pvs[:, -3:]]))
        ]
        if left[1] < 0.85 * left[0] and left[0] > 1e-12 * np.var(op):
            return False
    return True
