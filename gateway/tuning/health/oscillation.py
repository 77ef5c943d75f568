"""Oscillation, from the regularity of the autocorrelation's zero crossings."""

from typing import NamedTuple

import numpy as np

from gateway.tuning.arrays import Floats
from gateway.tuning.health.series import autocovariance, block_means

HALF_CYCLES = 4
FEWEST_CYCLES = 5
WIDEST_SPREAD = 1 / 3
"""The standard deviation of the half cycles, as a share of their mean."""
FEWEST_POINTS = 48
FEWEST_SWINGS = 8
"""A record with fewer of the error's usual swings cannot rule out a cycle."""
SWINGS_BACK_BELOW = -0.25


class Oscillation(NamedTuple):
    period: float
    """In samples."""
    strength: float
    """The autocorrelation's swing over the first cycle: near 1 for an undamped cycle without noise."""


def strongest_oscillation(error: Floats) -> Oscillation | None:
    """Tries ever coarser averages, since noise hides a slow cycle."""
    found, width = [], 1
    while len(error) >= FEWEST_POINTS * width:
        if cycle := _regular_cycle(block_means(error, width)):
            found.append(Oscillation(cycle.period * width, cycle.strength))
        width *= 3
    return max(found, key=lambda each: each.strength, default=None)


def _regular_cycle(values: Floats) -> Oscillation | None:
    count = len(values)
    covariance = (autocovariance(values - values.mean()) / (1 - np.arange(count) / count))[: count // 2]
    before = np.flatnonzero(np.diff(covariance > 0))[: HALF_CYCLES + 1]
    if len(before) <= HALF_CYCLES:
        return None
    halves = np.diff(before + covariance[before] / (covariance[before] - covariance[before + 1]))
    period = float(2 * halves.mean())
    if halves.std() > WIDEST_SPREAD * halves.mean() or period * FEWEST_CYCLES > count:
        return None
    trough, peak = covariance[before[0] : before[1] + 1].min(), covariance[before[1] : before[2] + 1].max()
    # The fewer the cycles, the more of a swing chance alone gives.
    chance = np.sqrt(period / count) / 2
    return Oscillation(period, float(np.clip((peak - trough) / 2 / covariance[0] - chance, 0, 1)))


def usual_swing(error: Floats) -> float:
    """In samples: the period of a cycle that would lose its correlation as fast as the error does."""
    covariance = autocovariance(error - error.mean())
    return 4.0 * float(np.argmax(covariance <= 0.1 * covariance[0]))


def may_cycle_slowly(error: Floats) -> bool:
    """Whether the error swings to and fro, but too few times to tell a cycle from chance."""
    covariance = autocovariance(error - error.mean())
    return bool(
        covariance.min() < SWINGS_BACK_BELOW * covariance[0] and FEWEST_SWINGS * usual_swing(error) > len(error)
    )
