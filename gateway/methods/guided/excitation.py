"""The test for identification: each approved step goes on and off at random moments, on all loops at once."""

import numpy as np

from gateway.methods.planned_moves import RandomTest
from gateway.methods.requests import Mark, Move, Procedure, Unwind, observe
from gateway.methods.task import TuningTask
from gateway.tuning.arrays import Floats
from gateway.tuning.settings import Settings
from gateway.tuning.trace import Trace

PV_REACH = 0.6
"""The moves shrink, or grow, until the PVs go at most this share of the way to their stop limits."""
OUTPUT_REACH = 0.8
"""A setpoint move may kick an output this share of the way to its limit."""
SMALLEST_SHARE = 0.25
LOOKS_A_HOLD = 8
FIRST_INTERVALS = (0.04, 0.3)
"""In holds: between one loop's moves, until there is a model."""
INTERVALS = {"baseline": (0.7, 3.0), "search": (1.5, 5.0), "confirmation": (4.0, 12.0)}
"""Over the bandwidth aimed at. Quick moves teach the model most, but a confirmation must let the loop follow them:
under quicker ones, a loop that hardly answers can measure as well as a good one."""


def random_test(hold: float, sample: float, loops: int) -> RandomTest:
    return RandomTest(
        shortest_interval=max(0.02 * hold, 2 * sample),
        longest_interval=0.5 * hold,
        least_time=max(2 * hold, 150 * sample),
        most_time=max((5 + loops) * hold, 450 * sample),
        trial_time=max(1.5 * hold, 80 * sample),
    )


class Excitation:
    """It remembers how large the moves may be, from one test to the next."""

    def __init__(self, task: TuningTask) -> None:
        self._task, self._steps = task, task.experiment.steps
        self.test = random_test(task.hold, task.sample, len(task.names))
        self._random = np.random.default_rng(task.seed + len(task.earlier))
        # Moves may add up, and nothing is known yet of how.
        self._share = max(len(self._steps) ** -0.5, 0.5)

    def run(self, settings: Settings, duration: float, purpose: str, bandwidths: Floats | None) -> Procedure[None]:
        """`bandwidths` are each loop's, in radians per time unit, once there is a model. It ends with all steps off."""
        task, test, sizes = self._task, self.test, self._sizes(settings)
        intervals = self._intervals(purpose, bandwidths)
        spans = np.log(np.clip(intervals, test.shortest_interval, test.longest_interval) / task.sample)
        now, least = len((yield from observe())), task.samples(test.shortest_interval)
        end, stride = now + task.samples(duration), max(task.samples(task.hold / LOOKS_A_HOLD), 1)
        due = [now + least + int(self._random.random() * np.exp(spans[0, step.loop])) for step in self._steps]
        on, look, mark = [False] * len(due), now + stride, (yield Mark())
        while now < end:
            trace = yield from observe(max(min(*due, look, end) - now, 1))
            now = len(trace)
            if now >= look:
                self._resize(trace[-LOOKS_A_HOLD * stride :], trace[-stride:])
                look = now + stride
            for k, step in enumerate(self._steps):
                if due[k] <= now < end - least:
                    on[k] = not on[k]
                    yield Move(step.loop, step.kind, on[k] * self._share * sizes[k])
                    due[k] = now + round(np.exp(self._random.uniform(*spans[:, step.loop])))
                elif due[k] <= now:
                    due[k] = end
        yield Unwind(mark)

    def _intervals(self, purpose: str, bandwidths: Floats | None) -> Floats:
        """The shortest and longest time between each loop's moves."""
        first = np.outer(FIRST_INTERVALS, np.full(len(self._task.names), self._task.hold))
        if bandwidths is None:
            return first
        # Weights may count valve travel, of which a few slow moves would show nothing but the noise's share.
        pace = "search" if purpose == "confirmation" and self._task.weighted else purpose
        intervals = np.outer(INTERVALS[pace], 1 / bandwidths)
        return np.minimum(intervals, first[1]) if purpose == "baseline" else intervals

    def _sizes(self, settings: Settings) -> list[float]:
        """A setpoint step is cut where it would saturate an output, or its overshoot could reach a stop limit."""
        point, sizes = self._task.point, []
        output_room = np.maximum(np.abs(point.op_limits - point.op).min(axis=0), 0.1 * np.ptp(point.op_limits, axis=0))
        for step in self._steps:
            size = abs(step.size)
            if step.kind == "setpoint":
                kick = np.max(np.abs(settings.kp[:, step.loop]) * settings.b[step.loop] / output_room)
                pv_room = np.abs(point.pv_limits[int(step.size > 0), step.loop] - point.pv[step.loop])
                size = min(size, OUTPUT_REACH / (kick + 1e-300), PV_REACH * pv_room)
            sizes.append(float(np.copysign(size, step.size)))
        return sizes

    def _resize(self, lately: Trace, just_now: Trace) -> None:
        point = self._task.point

        def reach(trace: Trace) -> float:
            extremes = np.array([trace.pv.min(axis=0), trace.pv.max(axis=0)])
            return float(np.max((extremes - point.pv) / (point.pv_limits - point.pv)))

        if reach(just_now) > 1.15 * PV_REACH:
            self._share = max(0.7 * self._share, SMALLEST_SHARE)
        elif reach(lately) < PV_REACH / 1.15:
            self._share = min(1.15 * self._share, 1.0)
