"""Tells a frozen PV from one that is quantised, held between updates or free of noise."""

import math

FROZEN_SAMPLES = 20
MISSED_UPDATES = 4
"""A noisy PV is frozen after FROZEN_SAMPLES, or after this many of its longest gaps between updates if that is more."""
FEWEST_REVERSALS = 5
FINE = 5.0
"""Noise shows at each update if it is this many times the smallest change."""
DRIVEN, DRIVEN_HARD = 0.01, 0.05
"""Of the output's span: a move that the PV must answer; and one that it must even where its error may be rounding."""


class Stillness:
    """Learns from the PV's own changes how long it may keep one value. Times are in samples."""

    def __init__(self, op_width: float, hold: float, stated: float | None) -> None:
        self._op_width, self._hold, self._stated = op_width, hold, stated
        self._pv = self._op = math.nan
        self.repeats = self._driven = 0
        self._changes = self._reversals = self._longest_gap = 0
        self._shortest_gap = self._resolution = math.inf
        self._last_change = self._reversed_by = 0.0

    @property
    def noisy(self) -> bool:
        """Whether updates come regularly, and each shows noise. Any other PV may rest for as long as its output."""
        return (
            self._reversals >= max(FEWEST_REVERSALS, self._changes / 8)
            and self._reversed_by > FINE * self._resolution * self._reversals
            and self._longest_gap <= 2 * self._shortest_gap + FROZEN_SAMPLES / 4
        )

    def frozen(self, setpoint: float, pv: float, op: float) -> bool:
        """Takes the next sample."""
        if pv != self._pv:
            if not math.isnan(self._pv):
                self._learn(pv - self._pv)
            self._pv, self._op, self.repeats, self._driven = pv, op, 0, 0
            return False
        self.repeats += 1
        if self.noisy:
            return self.repeats > (self._stated or max(FROZEN_SAMPLES, MISSED_UPDATES * self._longest_gap))
        rounding = abs(setpoint - pv) <= self._resolution < math.inf
        self._driven += abs(op - self._op) > (DRIVEN_HARD if rounding else DRIVEN) * self._op_width
        return self._driven > (self._stated or self._hold)

    def _learn(self, change: float) -> None:
        self._longest_gap = max(self._longest_gap, self.repeats + 1)
        if self._changes:
            self._shortest_gap = min(self._shortest_gap, self.repeats + 1)
        if change * self._last_change < 0:
            self._reversals += 1
            self._reversed_by += min(abs(change), abs(self._last_change))
        self._changes += 1
        self._resolution, self._last_change = min(self._resolution, abs(change)), change
