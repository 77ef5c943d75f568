"""Valve characteristics. An output that moves by u acts on the plant as u / (1 + bend·u).

This is the hyperbolic curve that valves are often specified by. A step that drives a curved valve far from
its operating point would otherwise spoil the whole linear model.
"""

from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize_scalar

from gateway.tuning.arrays import Floats
from gateway.tuning.identify.goal import THRIFT, Goal, solve
from gateway.tuning.identify.record import Record

STEEPEST = 0.9
"""How near the curve's pole may come to the end of the output range, as a share of the way."""
DISSENT = 10.0
WORTH = 2.0
"""A valve is taken as straight unless a bend earns this many times the price of a parameter."""


def best_bends(
    record: Record, terms: Callable[[Record], Floats], corners: tuple[float, ...], *, strict: bool
) -> Floats:
    """The bends that suit these terms best, with the weight of each free to follow.

    A valve's curve shows in every measurement alike, so what helps one and harms another is something else.
    `strict` applies that test, which needs terms that already fit well.
    """
    goals = [Goal(record, row, corner) for row, corner in enumerate(corners)]

    def misfits(bends: Floats) -> Floats:
        rows = zip(goals, terms(record.bent(bends)), strict=True)
        return np.array([np.sum(solve(np.vstack([g.whiten(parts), g.ramp]), g.target)[1] ** 2) for g, parts in rows])

    bends = record.bends.copy()
    for source, (low, high) in enumerate(record.room.T):
        bends[source] = 0.0
        straight = misfits(bends)
        prices = np.array([goal.price(misfit, THRIFT) for goal, misfit in zip(goals, straight, strict=True)])

        def score(bend: float, source: int = source, straight: Floats = straight, prices: Floats = prices) -> float:
            changes = (misfits(np.where(np.arange(len(bends)) == source, bend, bends)) - straight) / prices
            return float(np.sum(np.where(strict & (changes > 0), DISSENT * changes, changes)))

        bounds = (-STEEPEST / high, -STEEPEST / low)
        found = minimize_scalar(score, bounds=bounds, options={"xatol": 0.005 * (bounds[1] - bounds[0])})
        bends[source] = found.x if found.fun < -WORTH else 0.0
    return bends
