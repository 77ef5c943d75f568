"""Runs a procedure for a single loop on one loop of a larger unit, from some moment of the session on."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any

import numpy as np

from gateway.methods.requests import Announce, Move, Observe, Procedure, Request, Result, Tune
from gateway.methods.task import TuningTask
from gateway.methods.trials import SettingsTable, Trial
from gateway.tuning.experiment import Experiment
from gateway.tuning.pid_blocks import PidBlocks, Slot
from gateway.tuning.route import Hop, Route
from gateway.tuning.settings import Box, Settings
from gateway.tuning.simulation import OperatingPoint
from gateway.tuning.trace import Trace


def task_of_loop(task: TuningTask, loop: int) -> TuningTask:
    """The task as if the unit had this loop alone, in auto."""
    one, aim, objective, blocks = [loop], task.aim, task.objective, task.blocks

    def own(experiment: Experiment) -> Experiment:
        steps = [each for each in experiment.steps if each.loop == loop]
        return replace(experiment, steps=tuple(replace(each, loop=0, at=each.at - steps[0].at) for each in steps))

    return replace(
        task,
        names=(task.names[loop],),
        aim=replace(
            aim,
            averaging=(aim.averaging[loop],),
            setpoint_steps=aim.setpoint_steps[one],
            load_steps=aim.load_steps[one],
            op_widths=aim.op_widths[one],
        ),
        experiment=own(task.experiment),
        objective=replace(
            objective,
            weights=objective.weights[:, one],
            reference=objective.reference[:, one],
            noise=objective.noise[one],
            band=objective.band[one],
            op_span=None if objective.op_span is None else objective.op_span[one],
        ),
        relay_steps=task.relay_steps[one],
        scales=task.scales[one],
        limits=Box(task.limits.low.of_loops(one), task.limits.high.of_loops(one)),
        blocks=PidBlocks(
            {(0, 0): blocks.forms[loop, loop]},
            {Slot(0, 0, slot.role): each for slot, each in blocks.roundings.items() if slot[:2] == (loop, loop)},
            blocks.fixed.of_loops(one),
            (blocks.period_units[loop],),
            blocks.scan,
        ),
        running=task.running.of_loops(one),
        auto=(True,),
        point=OperatingPoint(*(getattr(task.point, each.name)[..., one] for each in fields(OperatingPoint))),
        model=None,
        upsets=tuple(each for each in map(own, task.upsets) if each.steps),
        tripped_before=tuple(each.of_loops(one) for each in task.tripped_before),
        cascade=None,
    )


@dataclass
class LoopView:
    """Translates the procedure's requests into the unit's terms, and the answers back."""

    loop: int
    name: str
    around: Settings
    """The whole unit's, while the procedure runs."""
    start: int
    """The sample that is the procedure's first."""
    trials: list[Trial]
    """The session's, as last announced."""
    time_after: float = 0.0
    """What the session is expected to take once the procedure has ended."""

    def __post_init__(self) -> None:
        self._earlier = self.trials

    def run(self, procedure: Procedure[Result]) -> Procedure[Result]:
        resume: Callable[[], Request] = partial(next, procedure)
        while True:
            try:
                request = resume()
            except StopIteration as end:
                return end.value
            try:
                answer: Any = yield self._widened(request)
            except Exception as error:
                resume = partial(procedure.throw, error)
            else:
                resume = partial(procedure.send, self.seen(answer) if isinstance(request, Observe) else answer)

    def seen(self, trace: Trace) -> Trace:
        return Trace(trace.step, trace.data[self.start :, :, self.loop : self.loop + 1])

    def moved(self, move: Move) -> Move:
        return replace(move, loop=self.loop)

    def routed(self, route: Route) -> Route:
        hops = tuple(Hop(self.around.with_loop(self.loop, hop.target), hop.certificate) for hop in route.hops)
        return replace(route, hops=hops, loops=(self.loop,))

    def _widened(self, request: Request) -> Request:
        match request:
            case Move():
                return self.moved(request)
            case Tune(route, trial):
                return Tune(self.routed(route), trial)
            case Announce(phase, time_left, trials, note):
                if trials is not None:
                    self.trials = trials = [*self._earlier, *map(self._trial, trials)]
                phase, note = (text and f"{self.name}: {text}" for text in (phase, note))
                return Announce(phase, time_left and time_left + self.time_after, trials, note)
        return request

    def _trial(self, trial: Trial) -> Trial:
        settings = SettingsTable.of(self.around.with_loop(self.loop, trial.settings.settings()))
        samples = trial.samples and tuple(np.add(trial.samples, self.start).tolist())
        return trial.model_copy(update={"settings": settings, "samples": samples, "loop": self.loop})
