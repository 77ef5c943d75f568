"""The closed-loop step experiment, and the wait for rest."""

from itertools import pairwise

import numpy as np

from gateway.plans.brief import SETTLING_HOLDS, STAGGER_HOLDS, Brief
from gateway.plans.requests import Mark, Move, Procedure, TrialTrippedError, Tune, Unwind, observe
from gateway.tuning.route import Route
from gateway.tuning.search.trials import Trial
from gateway.tuning.settings import Settings
from gateway.tuning.trace import Trace

REST_BAND = 0.02
"""Of each PV's scale."""


def at_rest(window: Trace, brief: Brief) -> bool:
    """Whether each third of the window has its mean at the setpoint (in auto), or at the others' (in manual)."""
    thirds = np.array_split(np.arange(len(window)), 3)
    deviation = window.pv - window.resting_level()
    # The loops turn noise into slow wander, which averaging does not remove.
    band = REST_BAND * brief.scales + brief.noise * max(4 / np.sqrt(len(thirds[-1])), 0.5)
    calm = np.all(deviation.std(axis=0) < band + 1.3 * brief.noise)
    return bool(calm and all(np.all(np.abs(deviation[part].mean(axis=0)) < band) for part in thirds))


def settle(brief: Brief, holds: float = SETTLING_HOLDS) -> Procedure[bool]:
    """Waits for rest, for at most so many holds, and says whether it came."""
    stride = max(brief.samples(brief.hold / 10), 2)
    yield from observe(2 * stride)
    for _ in range(round(10 * holds) - 2):
        trace = yield from observe(stride)
        if at_rest(trace[-3 * stride :], brief):
            return True
    return False


def _safe_all_at_once(trace: Trace, brief: Brief) -> bool:
    """Whether the PVs stay within limits if all steps come off together, by superposing their measured responses."""
    windows = [trace.pv[start - 1 : stop] for start, stop in pairwise([*trace.events(), len(trace)])]
    length = max(map(len, windows))
    swing = sum(np.pad(pv - pv[0], ((0, length - len(pv)), (0, 0)), "edge") for pv in windows)
    # A third more allows for nonlinearity.
    path = trace.pv[-1] - np.array([1.0, 1.3])[:, None, None] * swing
    return bool(np.all((brief.point.pv_limits[0] < path) & (path < brief.point.pv_limits[1])))


def run_experiment(brief: Brief, settings: Settings, route: Route | None, purpose: str) -> Procedure[Trial]:
    """Runs the steps on the route's settings, takes them off, waits for rest, and puts the old settings back."""
    home = yield Mark()
    start = len((yield from observe())) - 1
    try:
        if route:
            yield Tune(route)
            # A bumpless change freezes whatever swing the output had into the integral, like a small load step.
            moment = max(brief.samples(brief.hold / 20), 3)
            if not at_rest((yield from observe(moment))[-moment:], brief):
                yield from settle(brief, 0.5)
        trace = yield from observe()
        start = len(trace) - 1
        marks = []
        for step in brief.experiment.steps:
            trace = yield from observe(start + 1 + brief.samples(step.at) - len(trace))
            marks.append((yield Mark()))
            yield Move(step.loop, step.kind, step.size)
        trace = yield from observe(start + 1 + brief.samples(brief.experiment.duration) - len(trace))
        for mark in [] if _safe_all_at_once(trace[start:], brief) else marks[:0:-1]:
            yield Unwind(mark)
            yield from observe(brief.samples(STAGGER_HOLDS * brief.hold))
        yield Unwind(marks[0])
        rested = yield from settle(brief, SETTLING_HOLDS / 2 if route else SETTLING_HOLDS)
    except TrialTrippedError as trip:
        stop = len((yield from observe()))
        yield from settle(brief)
        return Trial(settings, None, purpose, (start, stop), str(trip))
    yield Unwind(home)
    if route and not rested:
        # Trial settings may all but give up on one loop. The old ones bring it back.
        yield from settle(brief, SETTLING_HOLDS / 2)
    return Trial(settings, brief.objective.measure(trace[start:], settings), purpose, (start, len(trace)))
