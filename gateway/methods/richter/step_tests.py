"""Open-loop step tests: every loop in manual, one output stepped."""

import numpy as np

from gateway.methods.requests import Mark, Move, Procedure, SetMode, Unwind, compute, observe
from gateway.methods.shared.step_experiment import settle
from gateway.methods.task import SETTLING_HOLDS, TuningTask
from gateway.tuning.identify.two_pole import TwoPole, fit_two_pole

STEP_HOLDS = 8
"""The longest step."""
TEST_HOLDS = STEP_HOLDS + 2 * SETTLING_HOLDS + 0.5
"""The longest test, with the wait for rest."""
ROOM = 0.3
"""The share of the way to its stop limit that a PV may go. No trial runs, so a trip would end the session."""
AGREEMENT = 0.1
"""A test ends once another hold changes the gain and the fast lag by less than this."""


def step_test(task: TuningTask, loop: int) -> Procedure[TwoPole]:
    """Starts and ends at rest with every loop in auto, which brings the PVs back far sooner than waiting would."""
    mark = yield Mark()
    for each in range(len(task.names)):
        yield SetMode(each, auto=False)
        # The output froze with its share of noise in it.
        yield Move(each, "output", 0.0)
    lead_in = max(task.samples(task.hold / 10), 1)
    trace = yield from observe(lead_in)
    start, rest = len(trace), trace.pv[-lead_in:, loop].mean()
    rooms = task.point.op_limits[:, loop] - task.point.op[loop]
    size = float(np.clip(max(rooms, key=abs), -task.relay_steps[loop], task.relay_steps[loop]))
    yield Move(loop, "output", size)
    fits: list[TwoPole] = []
    for _ in range(STEP_HOLDS):
        has_room = yield from _hold_within_room(task)
        response = ((yield from observe()).pv[start:, loop] - rest) / size
        if not has_room:
            break
        fits.append((yield from compute(fit_two_pole, response, task.sample)))
        if len(fits) > 1 and _agree(*fits[-2:]):
            break
    yield Unwind(mark)
    yield from settle(task)
    return fits[-1] if has_room else (yield from compute(fit_two_pole, response, task.sample))


def _hold_within_room(task: TuningTask) -> Procedure[bool]:
    low, high = task.point.pv + ROOM * (task.point.pv_limits - task.point.pv)
    for _ in range(task.samples(task.hold)):
        pv = (yield from observe(1)).pv[-1]
        if np.any((pv < low) | (pv > high)):
            return False
    return True


def _agree(old: TwoPole, new: TwoPole) -> bool:
    return bool(np.allclose([old.gain, old.fast], [new.gain, new.fast], rtol=AGREEMENT, atol=0))
