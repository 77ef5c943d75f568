"""Tells a unit that is upset, and must not be tested, from one that wanders or rings as plants do."""

import numpy as np

from gateway.site.loops import Loop
from gateway.site.schema import Unit
from gateway.tuning.arrays import Floats
from gateway.tuning.trace import Trace

ROOM_SHARE = 0.25
"""A PV may stray (root mean square) by this share of the way to its nearer limit."""
LEAST_STRAY, MOST_STRAY = 0.25, 2.0
"""Of the PV's scale: less is always normal, and more would drown the test."""
GROWTH = 1.5
"""From the first third of the watch to the last."""
GROWN = 0.5
"""Of the PV's scale: growth to less than this is not told from wander."""


def upsets(unit: Unit, trace: Trace, recent: int, noise: Floats) -> list[str]:
    """What is wrong with each loop that is upset, and what to do. `recent` samples show the present state."""
    window, found = trace[-recent:], []
    for i, (loop, level) in enumerate(zip(unit.loops, window.resting_level(), strict=True)):
        complaint = (
            (_saturated(loop, window.op[:, i]) if window.auto[-1, i] else None)
            or _heading_for_a_limit(loop, window.pv[:, i], level, noise[i], unit.hold / unit.sample)
            or _far_off(loop, window.pv[:, i], level, noise[i])
            or _growing(loop, trace.pv[:, i] - level, noise[i])
        )
        if complaint:
            found.append(f"{loop.name} {complaint}")
    return found


def _saturated(loop: Loop, op: Floats) -> str | None:
    share = np.mean(np.minimum(op - loop.op_limits[0], loop.op_limits[1] - op) <= 1e-4 * loop.op_width)
    if share > 0.05 and np.ptp(op) > 0.5 * (loop.op_limits[1] - loop.op_limits[0]):
        return "swings its output widely and into a limit (if the loop cycles, lower its gain by hand first)"
    if share > 0.5:
        return f"has its output at a limit {share:.0%} of the time (give the valve room, or correct op_limits)"
    return None


def _heading_for_a_limit(loop: Loop, pv: Floats, level: float, noise: float, hold: float) -> str | None:
    """`hold` is in samples."""
    slope, last = np.polyfit(np.arange(1 - len(pv), 1), pv, 1)
    limit = loop.pv_limits[int(slope > 0)]
    leaving = np.sign(slope) * (last - level) > LEAST_STRAY * loop.scale + noise
    if not leaving or abs(slope) * hold < abs(limit - last):
        return None
    return f"is at {pv[-1]:.4g} and heading for its limit of {limit:g} (find the upset, and wait until it has passed)"


def _far_off(loop: Loop, pv: Floats, level: float, noise: float) -> str | None:
    scale, room = loop.scale, min(level - loop.pv_limits[0], loop.pv_limits[1] - level)
    stray = np.sqrt(np.mean((pv - level) ** 2))
    if stray <= np.clip(ROOM_SHARE * room, LEAST_STRAY * scale, MOST_STRAY * scale) + 2 * noise:
        return None
    if ROOM_SHARE * room < MOST_STRAY * scale:
        advice = f"with only {room:.3g} of room (wait for a calmer time, or widen pv_limits if that is safe)"
    else:
        advice = f"against test steps of {scale:.3g} (wait for a calmer time, or raise setpoint_step)"
    return f"strays from {level:.4g} by {stray:.3g}, {advice}"


def _growing(loop: Loop, error: Floats, noise: float) -> str | None:
    first, second, last = (np.abs(part).max(initial=0.0) for part in np.array_split(error, 3))
    if not first < second < last or last <= max(GROWTH * first, GROWN * loop.scale + 3 * noise):
        return None
    return (
        f"has an error that keeps growing, from {first:.3g} to {last:.3g} "
        "(look for an upset; if the loop cycles, lower its gain by hand first)"
    )
