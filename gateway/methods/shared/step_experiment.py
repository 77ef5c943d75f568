"""The closed-loop step experiment, and the wait for rest."""

from itertools import pairwise

import numpy as np

from gateway.methods.requests import Mark, Move, Procedure, TrialTrippedError, Tune, Unwind, observe
from gateway.methods.task import SETTLING_HOLDS, STAGGER_HOLDS, TuningTask
from gateway.tuning.route import Route
from gateway.tuning.search.trials import TrialRun
from gateway.tuning.settings import Settings
from gateway.tuning.trace import Trace

REST_BAND = 0.02
"""Of each PV's scale."""


def at_rest(window: Trace, task: TuningTask) -> bool:
    """Whether each third of the window has its mean at the setpoint (in auto), or at the others' (in manual)."""
    thirds = np.array_split(np.arange(len(window)), 3)
    deviation = window.pv - window.resting_level()
    # The loops turn noise into slow wander, which averaging does not remove.
    band = REST_BAND * task.scales + task.noise * max(4 / np.sqrt(len(thirds[-1])), 0.5)
    calm = np.all(deviation.std(axis=0) < band + 1.3 * task.noise)
    return bool(calm and all(np.all(np.abs(deviation[part].mean(axis=0)) < band) for part in thirds))


def settle(task: TuningTask, holds: float = SETTLING_HOLDS) -> Procedure[bool]:
    """Waits for rest, for at most so many holds, and says whether it came."""
    stride = max(task.samples(task.hold / 10), 2)
    yield from observe(2 * stride)
    for _ in range(round(10 * holds) - 2):
        trace = yield from observe(stride)
        if at_rest(trace[-3 * stride :], task):
            return True
    return False


def _safe_all_at_once(trace: Trace, task: TuningTask) -> bool:
    """Whether the PVs stay within limits if all steps come off together, by superposing their measured responses."""
    windows = [trace.pv[start - 1 : stop] for start, stop in pairwise([*trace.events(), len(trace)])]
    length = max(map(len, windows))
    swing = sum(np.pad(pv - pv[0], ((0, length - len(pv)), (0, 0)), "edge") for pv in windows)
    # A third more allows for nonlinearity.
    path = trace.pv[-1] - np.array([1.0, 1.3])[:, None, None] * swing
    return bool(np.all((task.point.pv_limits[0] < path) & (path < task.point.pv_limits[1])))


def run_experiment(task: TuningTask, settings: Settings, route: Route | None, purpose: str) -> Procedure[TrialRun]:
    """Runs the steps on the route's settings, takes them off, waits for rest, and puts the old settings back."""
    home = yield Mark()
    start = len((yield from observe())) - 1
    try:
        if route:
            yield Tune(route)
            # A bumpless change freezes whatever swing the output had into the integral, like a small load step.
            moment = max(task.samples(task.hold / 20), 3)
            if not at_rest((yield from observe(moment))[-moment:], task):
                yield from settle(task, 0.5)
        trace = yield from observe()
        start = len(trace) - 1
        marks = []
        for step in task.experiment.steps:
            trace = yield from observe(start + 1 + task.samples(step.at) - len(trace))
            marks.append((yield Mark()))
            yield Move(step.loop, step.kind, step.size)
        trace = yield from observe(start + 1 + task.samples(task.experiment.duration) - len(trace))
        for mark in [] if _safe_all_at_once(trace[start:], task) else marks[:0:-1]:
            yield Unwind(mark)
            yield from observe(task.samples(STAGGER_HOLDS * task.hold))
        yield Unwind(marks[0])
        rested = yield from settle(task, SETTLING_HOLDS / 2 if route else SETTLING_HOLDS)
    except TrialTrippedError as trip:
        stop = len((yield from observe()))
        yield from settle(task)
        return TrialRun(settings, None, purpose, (start, stop), str(trip))
    yield Unwind(home)
    if route and not rested:
        # TrialRun settings may all but give up on one loop. The old ones bring it back.
        yield from settle(task, SETTLING_HOLDS / 2)
    return TrialRun(settings, task.objective.measure(trace[start:], settings), purpose, (start, len(trace)))
