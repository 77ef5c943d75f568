"""Measurement noise, and an unmeasured random load on each of a plant's inputs.

Both are drawn for many scans at once, which is quicker and gives the same numbers.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from numba import njit

from plants_sim.plants.base import Floats

SCANS_PER_DRAW = 512


class Noise:
    """Every scan has a draw, used or not, so that one seed gives the same noise whatever the settings."""

    def __init__(self, sizes: Floats, random: np.random.Generator) -> None:
        self._sizes, self._random = sizes, random
        self._drawn: Floats = np.empty((0, len(sizes)))
        self._used = 0

    def after(self, scans: int) -> Floats:
        """The noise of the last of the next `scans`."""
        self._used += scans
        while self._used > len(self._drawn):
            self._used -= len(self._drawn)
            self._drawn = self._random.standard_normal((SCANS_PER_DRAW, len(self._sizes))) * self._sizes
        return self._drawn[self._used - 1]


class RandomLoad:
    """White noise through a lag of `scans`. It starts at 0 and grows to the standard deviations `sizes`."""

    def __init__(self, sizes: Sequence[float], scans: float, random: np.random.Generator) -> None:
        self._kept, self._random = math.exp(-1 / scans), random
        self._shocks = np.array(sizes) * math.sqrt(1 - self._kept**2)
        self._latest: Floats = np.zeros(len(sizes))
        self._coming = self._draw()

    def next_scan(self) -> list[float]:
        load = next(self._coming, None)
        if load is None:
            self._coming = self._draw()
            return next(self._coming)
        return load

    def _draw(self) -> Iterator[list[float]]:
        loads = self._shocks * self._random.standard_normal((SCANS_PER_DRAW, len(self._shocks)))
        _lag(loads, self._kept, self._latest)
        return iter(loads.tolist())


@njit(cache=True)
def _lag(values: Floats, kept: float, latest: Floats) -> None:
    """Filters `values` in place, from and into the state `latest`."""
    for scan in range(len(values)):
        for i in range(len(latest)):
            latest[i] = values[scan, i] = kept * latest[i] + values[scan, i]
