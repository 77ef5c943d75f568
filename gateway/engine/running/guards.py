"""Watches one loop's samples for signs that an experiment must stop."""

from gateway.engine.running.stillness import Stillness
from gateway.engine.running.swings import Swings
from gateway.errors import AbortError, TripError
from gateway.site.loops import Loop
from gateway.site.schema import Unit


class LoopGuard:
    def __init__(self, unit: Unit, loop: Loop) -> None:
        self._loop, self._sample = loop, unit.sample
        self._longest_saturation = (unit.guards.max_saturation or unit.hold) / unit.sample
        self._saturated, self._trial = 0, False
        self._swings = Swings(loop.scale, coupled=len(unit.loops) > 1, drifts=loop.goal == "averaging")
        stale = unit.guards.max_stale
        self._stillness = Stillness(loop.op_width, unit.hold / unit.sample, stale and stale / unit.sample)

    def calibrate(self, noise: float, wander: float) -> None:
        """From preflight, in PV units: the noise's standard deviation, and the largest error."""
        self._swings.calibrate(noise, wander)

    def judge_afresh(self, *, trial: bool, suspect: bool = False) -> None:
        """Call when the settings change. The unit's own get more benefit of the doubt, unless they are `suspect`."""
        self._trial = trial
        self._swings.restart(trial=trial or suspect)

    def within_limits(self, pv: float) -> bool:
        return self._loop.pv_limits[0] <= pv <= self._loop.pv_limits[1]

    def check_signal(self, sp: float, pv: float, op: float) -> None:
        if self._stillness.frozen(sp, pv, op):
            unlike = "though it is otherwise noisy" if self._stillness.noisy else "while the output moved"
            raise AbortError(
                "signal",
                f"{self._loop.name}: the PV is frozen at {pv:g} for {self._stillness.repeats} samples, {unlike}; "
                "check the transmitter and the valve, or raise guards.max_stale if it updates this seldom",
            )

    def check_process(self, sp: float, pv: float, op: float, auto: bool) -> None:
        loop = self._loop
        if not self.within_limits(pv):
            low, high = loop.pv_limits
            raise TripError(
                "limit",
                f"{loop.name}: the PV reached {pv:g}, outside its limits {low:g} to {high:g}; "
                "look for an upset, or make setpoint_step and load_step smaller, or widen pv_limits if that is safe",
            )
        if not auto:
            return
        near = 1e-4 * loop.op_width
        self._saturated = 0 if loop.op_limits[0] + near < op < loop.op_limits[1] - near else self._saturated + 1
        if self._saturated > self._longest_saturation:
            self._saturated = 0
            raise TripError(
                "saturation",
                f"{loop.name}: the output has stayed at its limit of {op:g} for too long; check that the valve has "
                "room, make setpoint_step and load_step smaller or reverse them, or raise guards.max_saturation",
            )
        output = (op - loop.op_limits[0]) / (loop.op_limits[1] - loop.op_limits[0])
        if trouble := self._swings.add(sp, pv, output, self._saturated > 0):
            raise TripError("oscillation", f"{loop.name}: {self._instability(trouble)}")

    def _instability(self, trouble: str) -> str:
        size = f"an error of {self._swings.peak:.3g}"
        if trouble == "runaway":
            return (
                f"the PV is running away ever faster, to {size}; look for an upset, "
                "or raise the low end of kp_range if the plant needs gain to stay stable"
            )
        seen = f"an oscillation is growing or does not die away, with {size} and a period of "
        advice = (
            "lower the top of kp_range and ki_range, or raise tuning.margin"
            if self._trial
            else "lower the controller's gain by hand first, and check the valve and the neighbouring loops"
        )
        return f"{seen}{self._swings.period * self._sample:.3g}; {advice}"
