"""Keeps the samples around a unit's latest setpoint changes, in bounded memory."""

import math
from array import array
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from gateway.tuning.trace import Trace

ROWS_A_HOLD = 400
"""At most. Of a faster signal every n-th sample is kept."""
MOST_STRETCHES, MOST_ROWS = 16, 6000
"""For each loop of the unit, and in all."""
LEAD_HOLDS, LEAST_LEAD, LEAST_TAIL = 0.2, 15, 50
"""A stretch runs from so long before a change until a hold after the last, and for at least so many rows."""
LONGEST_TAILS = 4
BRIDGED_HOLDS, LEAST_BRIDGED = 0.01, 2
"""Over a gap of so many holds, or samples, the last sample is repeated, as in a session."""
LEAST_MOVE = 0.05
"""Of a loop's scale."""


@dataclass(frozen=True, eq=False)
class Stretch:
    step: float
    rows: NDArray[np.float32]
    """Shape (samples, loops, 3): SP, PV and OP."""
    moves: tuple[int, ...]

    def trace(self) -> Trace:
        sp, pv, op = np.moveaxis(self.rows.astype(float), 2, 0)
        return Trace(self.step, np.stack([sp, pv, op, np.zeros_like(sp), np.ones_like(sp)], axis=1))


class Stretches:
    """Samples come every `period`; faster than the unit's `sample` they say nothing new. Times are in any one unit."""

    def __init__(self, period: float, sample: float, hold: float, scales: Sequence[float]) -> None:
        self._stride = max(int(sample / period + 1e-6), math.ceil(hold / ROWS_A_HOLD / period - 1e-6), 1)
        self._step, self._least = self._stride * period, [LEAST_MOVE * scale for scale in scales]
        self._lead = max(round(LEAD_HOLDS * hold / self._step), LEAST_LEAD)
        self._tail = max(round(hold / self._step), LEAST_TAIL)
        self._width, self._phase = 3 * len(scales), 0
        self._bridged = max(int(BRIDGED_HOLDS * hold / period), LEAST_BRIDGED)
        self._last: Sequence[float] = ()
        self._missed = 0
        self.kept: list[Stretch] = []
        self.finished = 0
        """How many stretches have ever been kept."""
        self._begin()

    def add(self, row: Sequence[float]) -> None:
        """SP, PV and OP of each loop in turn, all of them good and in auto."""
        self._last, self._missed = row, 0
        self._append(row)

    def miss(self, samples: int) -> None:
        self._missed += samples
        if self._missed > self._bridged:
            self.interrupt()
        for _ in range(samples if self._last else 0):
            self._append(self._last)

    def interrupt(self) -> None:
        """In place of a sample that must not count."""
        if self._last:
            self._last = ()
            self._finish()

    def so_far(self) -> list[Stretch]:
        """With the stretch that is still going on."""
        return [*self.kept, *filter(None, [self._open()])]

    def moves(self, stretches: Sequence[Stretch]) -> tuple[int, ...]:
        return tuple(sum(each.moves[i] for each in stretches) for i in range(len(self._least)))

    def _begin(self) -> None:
        self._rows, self._first = array("f"), 0
        self._moves, self._moved_at = [0] * len(self._least), [0] * len(self._least)
        self._anchors: list[float] = []

    def _append(self, row: Sequence[float]) -> None:
        self._phase = (self._phase + 1) % self._stride
        if self._phase:
            return
        self._rows.extend(row)
        count, setpoints = len(self._rows) // self._width, row[::3]
        if count < LEAST_LEAD / 3:
            self._anchors = list(setpoints)
        for i, setpoint in enumerate(setpoints):
            if abs(setpoint - self._anchors[i]) >= self._least[i]:
                # A ramp is one change.
                self._moves[i] += not self._moves[i] or count - self._moved_at[i] > LEAST_LEAD / 3
                self._anchors[i], self._moved_at[i], self._first = setpoint, count, self._first or count
        if not self._first:
            if count >= 2 * self._lead:
                del self._rows[: self._lead * self._width]
                self._anchors = list(setpoints)
        elif count >= min(max(self._moved_at) + self._tail, self._first + LONGEST_TAILS * self._tail):
            self._finish()

    def _finish(self) -> None:
        if stretch := self._open():
            self.kept.append(stretch)
            self.finished += 1
        while len(self.kept) > MOST_STRETCHES * len(self._least) or sum(len(s.rows) for s in self.kept) > MOST_ROWS:
            self.kept.remove(self._most_dispensable())
        self._begin()

    def _most_dispensable(self) -> Stretch:
        """The oldest of the loop that has moved most, so that a busy loop cannot crowd out the others."""
        busiest = int(np.argmax(self.moves(self.kept)))
        return next(each for each in self.kept if each.moves[busiest])

    def _open(self) -> Stretch | None:
        """None until the first change has had time to show its effect."""
        if not self._first or len(self._rows) // self._width < self._first + self._tail / 2:
            return None
        rows = np.array(self._rows, dtype=np.float32).reshape(-1, len(self._least), 3)
        return Stretch(self._step, rows[max(self._first - 1 - self._lead, 0) :].copy(), tuple(self._moves))
