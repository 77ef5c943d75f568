"""Watches one loop's samples for signs that an experiment must stop."""

import math

from gateway.engine.briefing import scale_of
from gateway.engine.errors import AbortError, TripError
from gateway.site.loops import Loop
from gateway.site.schema import Unit

GROWTH = 1.1
GROWING_PEAKS = 3
"""An oscillation grows when this many peaks in a row each exceed the last of their sign by GROWTH."""
GROWING_PEAKS_AS_FOUND = 7
"""On the unit's own settings, where ringing that a step has set off is far likelier than instability."""
FROZEN_SAMPLES = 20
"""A noisy PV that repeats its value exactly for this long is frozen."""


class LoopGuard:
    def __init__(self, unit: Unit, loop: Loop) -> None:
        self._loop, self._scale = loop, scale_of(loop)
        self._longest_saturation = (unit.guards.max_saturation or unit.hold) / unit.sample
        self._stated_stale = unit.guards.max_stale
        self._longest_stale = (self._stated_stale or unit.hold) / unit.sample
        self._band = 0.1 * self._scale
        self._saturated = self._repeats = 0
        self._last_pv, self._op_at_last_change = math.nan, math.nan
        self._lively = False
        self._peaks: list[float] = []
        self._needed = GROWING_PEAKS

    def calibrate(self, noise: float, repeats: float) -> None:
        """From preflight: the PV's standard deviation, and the share of samples that repeated the last one."""
        self._band = max(4 * noise, 0.02 * self._scale)
        self._lively = repeats < 0.2
        if self._lively and not self._stated_stale:
            self._longest_stale = FROZEN_SAMPLES

    def forget_swings(self, *, strict: bool) -> None:
        """A new step or setting may start a larger swing without any instability."""
        self._needed = GROWING_PEAKS if strict else GROWING_PEAKS_AS_FOUND
        self._peaks.clear()

    def within_limits(self, pv: float) -> bool:
        return self._loop.pv_limits[0] <= pv <= self._loop.pv_limits[1]

    def check_signal(self, pv: float, op: float) -> None:
        if pv != self._last_pv:
            self._repeats, self._last_pv, self._op_at_last_change = 0, pv, op
            return
        # A noise-free PV may rest for ever, as long as its output does too.
        moving = abs(op - self._op_at_last_change) > 0.01 * self._loop.op_width
        self._repeats += self._lively or moving
        if self._repeats > self._longest_stale:
            raise AbortError("signal", f"{self._loop.name}: the PV is frozen at {pv:g}")

    def check_process(self, sp: float, pv: float, op: float, auto: bool) -> None:
        loop = self._loop
        if not self.within_limits(pv):
            low, high = loop.pv_limits
            raise TripError("limit", f"{loop.name}: the PV reached {pv:g}, outside its limits {low:g} to {high:g}")
        if not auto:
            return
        near = 1e-4 * loop.op_width
        self._saturated = 0 if loop.op_limits[0] + near < op < loop.op_limits[1] - near else self._saturated + 1
        if self._saturated > self._longest_saturation:
            self._saturated = 0
            raise TripError("saturation", f"{loop.name}: the output has stayed at its limit for too long")
        if abs(sp - pv) > self._band and self._swing_grows(sp - pv):
            self._peaks.clear()
            raise TripError("oscillation", f"{loop.name}: an oscillation is growing")

    def _swing_grows(self, error: float) -> bool:
        peaks = self._peaks
        if peaks and peaks[-1] * error > 0:
            peaks[-1] = max(peaks[-1], error, key=abs)
        else:
            peaks.append(error)
            del peaks[: -self._needed - 2]
        if len(peaks) < self._needed + 2 or abs(peaks[-1]) < max(0.5 * self._scale, 2 * self._band):
            return False
        # A stable loop that is fed by a ringing neighbour also builds up, but by ever smaller amounts.
        speeding_up = abs(peaks[-1] - peaks[-3]) >= abs(peaks[-3] - peaks[-5])
        return speeding_up and all(later / earlier > GROWTH for earlier, later in zip(peaks, peaks[2:], strict=False))
