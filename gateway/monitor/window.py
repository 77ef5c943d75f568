"""A loop's recent past, in a ring of fixed size."""

import math
from typing import NamedTuple

import numpy as np

from gateway.tuning.arrays import Floats
from gateway.tuning.health.assessment import FAILURE_CODES

HOLDS = 40
"""The length of a window: enough for several cycles of the slowest oscillation that tuning could cause."""
FEWEST, MOST = 512, 2048
"""Rows."""


class Sample(NamedTuple):
    """NaN stands for a value that could not be read."""

    sp: float
    pv: float
    op: float
    auto: float
    """1 in auto, 0 in any other mode."""


MISSING = Sample(math.nan, math.nan, math.nan, math.nan)


class Window:
    """Keeps every `stride`-th sample, with the valve's travel over all of them. Times are in any one unit."""

    def __init__(self, period: float, hold: float) -> None:
        samples = HOLDS * hold / period
        self._period, self._stride = period, math.ceil(samples / MOST)
        self.step = self._stride * period
        self._rows = np.full((max(math.ceil(samples / self._stride), FEWEST), len(MISSING) + 2), np.nan)
        self._longest_pause = math.ceil(hold / period)
        self.clear()

    def clear(self) -> None:
        self.rows_added = self._phase = self._moves = self._paused = 0
        self._travel, self._last_op = 0.0, math.nan

    def add(self, sample: Sample) -> None:
        self._paused = 0
        self._append(sample)

    def miss(self, samples: int) -> None:
        for _ in range(min(samples, len(self._rows) * self._stride)):
            self._append(MISSING)

    def pause(self) -> None:
        """In place of a sample that must not count. The gap stays short, so that the time before it is not lost."""
        if self.rows_added and self._paused < self._longest_pause:
            self._paused += 1
            self._append(MISSING)

    def signals(self) -> Floats:
        """SP, PV, OP and auto as rows, oldest sample first."""
        return np.roll(self._rows[: self.rows_added, : len(MISSING)], -self.rows_added, axis=0).T.copy()

    def travel_rate(self) -> float | None:
        """Output units per unit of time, over the pairs of successive samples that were both read."""
        travel, moves = self._rows[: self.rows_added, len(MISSING) :].sum(axis=0)
        return float(travel / (moves * self._period)) if moves else None

    def _append(self, sample: Sample) -> None:
        move, self._last_op = abs(sample.op - self._last_op), sample.op
        if move < FAILURE_CODES:
            self._travel += move
            self._moves += 1
        self._phase += 1
        if self._phase == self._stride:
            self._rows[self.rows_added % len(self._rows)] = (*sample, self._travel, self._moves)
            self.rows_added += 1
            self._phase, self._travel, self._moves = 0, 0.0, 0
