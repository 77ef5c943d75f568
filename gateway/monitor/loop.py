"""What the monitor knows of one loop."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gateway.monitor.adviser import Adviser
from gateway.monitor.window import MISSING, Sample, Window
from gateway.tuning.arrays import Floats
from gateway.tuning.health.assessment import FAILURE_CODES, Health, assess

AVERAGING = "The level wanders within its band, as an averaging loop's should. Nothing needs doing."


class WatchedLoop:
    def __init__(self, adviser: Adviser, index: int, latest: list[Sample]) -> None:
        """The unit's loops share `latest`, which has a sample for each."""
        self.adviser, self._latest, unit_io = adviser, latest, adviser.unit_io
        self.unit_io, self.index, self.loop = unit_io, index, unit_io.unit.loops[index]
        self.unit = unit_io.unit.name
        self.signals = (unit_io.sp[index], unit_io.pv[index], unit_io.op[index], unit_io.mode[index])
        self.window = Window(unit_io.site.monitor.period / unit_io.seconds, unit_io.unit.hold)
        self._closed_codes, self._paced = unit_io.controlling_codes(index), unit_io.unit.paced
        self._assessed_rows, self._completes_unit = 0, index == len(latest) - 1

    @property
    def latest(self) -> Sample:
        return self._latest[self.index]

    @property
    def health(self) -> Health | None:
        return self.unit_io.health[self.index]

    def take(self, values: Sequence[float], *, held: bool) -> None:
        """`values` are those of `signals`. A paced simulator moves only while a session holds it."""
        sp, pv, op, mode = values
        sample = self._latest[self.index] = Sample(
            sp, pv, op, mode if math.isnan(mode) else float(mode in self._closed_codes)
        )
        if held or self._paced:
            self.window.pause()
            self.adviser.interrupt()
        else:
            self.window.add(sample)
            if self._completes_unit:
                self.adviser.take(self._latest)

    def miss(self, samples: int, *, held: bool) -> None:
        self._latest[self.index] = MISSING
        if self._completes_unit:
            self.adviser.miss(samples)
        if not held and self.window.rows_added:
            self.window.miss(samples)

    def forget(self) -> None:
        self.window.clear()
        self.unit_io.health[self.index], self._assessed_rows = None, 0

    def assess(self) -> None:
        window = self.window
        if window.rows_added == self._assessed_rows:
            return
        self._assessed_rows = window.rows_added
        sp, pv, op, auto = window.signals()
        health = assess(sp, pv, op, auto, step=window.step, op_limits=self.loop.op_limits, hold=self.unit_io.unit.hold)
        if health.verdict == "sluggish" and self._averages_within_band(sp, pv):
            health = replace(health, verdict="healthy", severity=0.0, advice=AVERAGING)
        # The kept samples alone would hide most of a slow loop's travel.
        travel = window.travel_rate()
        self.unit_io.health[self.index] = health if travel is None else replace(health, travel_rate=travel)

    def _averages_within_band(self, sp: Floats, pv: Floats) -> bool:
        """A surge tank's errors are meant to linger."""
        low, high = self.loop.pv_limits
        good = (np.abs(sp) < FAILURE_CODES) & (np.abs(pv) < FAILURE_CODES)
        band = self.loop.band or np.minimum(sp - low, high - sp)[good] / 2
        return self.loop.goal == "averaging" and bool(np.all(np.abs(sp[good] - pv[good]) <= band))


def watched_loops(adviser: Adviser) -> list[WatchedLoop]:
    """Those of the adviser's unit."""
    latest = [MISSING for _ in adviser.unit_io.loops]
    return [WatchedLoop(adviser, i, latest) for i in adviser.unit_io.loops]
