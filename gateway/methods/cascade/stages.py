"""The two stages of a cascade's session. Each is `guided` on a view of one loop."""

from dataclasses import dataclass, field, replace

import numpy as np

from gateway.methods.cascade.view import LoopView, task_of_loop
from gateway.methods.guided.procedure import GuidedSearch
from gateway.methods.requests import Findings, Move, Procedure, Tune
from gateway.methods.shared.loop_closing import Closed
from gateway.methods.task import HELD_REACH, Cascade, TuningTask
from gateway.tuning.aim import MOST_NOISE
from gateway.tuning.arrays import Floats
from gateway.tuning.cascade import InnerLoop, OuterSignoff
from gateway.tuning.identify.estimate import Estimate, Identifier
from gateway.tuning.model import Element
from gateway.tuning.route import Route
from gateway.tuning.settings import Settings
from gateway.tuning.signoff import Signoff
from gateway.tuning.simulation import OperatingPoint
from gateway.tuning.trace import Trace


class HeldTooLongError(Exception):
    """The cascade must be closed now, although the inner loop's stage has not ended."""


@dataclass(frozen=True)
class Stage:
    """One that has ended. All of it is in the terms of its single loop."""

    task: TuningTask
    estimate: Estimate
    findings: Findings

    @property
    def route(self) -> Route | None:
        return next((each.route for each in self.findings.proposal if isinstance(each, Tune)), None)

    @property
    def settings(self) -> Settings:
        return self.route.target if self.route else self.task.running


def run_stage(task: TuningTask, view: LoopView) -> Procedure[Stage]:
    search = GuidedSearch(task, Closed(task.running, {}, ()))
    findings = yield from view.run(search.run())
    return Stage(task, search.estimate, findings)


@dataclass(kw_only=True)
class InnerView(LoopView):
    """It also watches the outer loop, which nothing controls meanwhile."""

    whole: TuningTask
    cascade: Cascade
    deadline: float
    _swing: float = 0.0

    def moved(self, move: Move) -> Move:
        """The setpoint swings to both sides by half its step, so that on average the outer PV is not pushed."""
        if move.kind != "setpoint":
            return super().moved(move)
        self._swing = move.offset / 2 or self._swing
        return Move(self.loop, move.kind, self._swing if move.offset else -self._swing)

    def seen(self, trace: Trace) -> Trace:
        outer, point, own = self.cascade.outer, self.whole.point, super().seen(trace)
        name, pv = self.whole.names[outer], trace.pv[-1, outer]
        if np.max((pv - point.pv[outer]) / (point.pv_limits[:, outer] - point.pv[outer])) > HELD_REACH:
            raise HeldTooLongError(f"{name} drifted to {pv:.4g} while it was held. Test when the unit is calmer.")
        if len(own) * own.step > self.deadline:
            raise HeldTooLongError(f"{name} had been held for as long as the plan allows. Raise this loop's hold.")
        return own


@dataclass(kw_only=True)
class OuterView(LoopView):
    cascade: Cascade

    def routed(self, route: Route) -> Route:
        return replace(super().routed(route), inner_settings=self.around.of_loops([self.cascade.inner]))


def inner_task(task: TuningTask, cascade: Cascade, trace: Trace, budget: int, deadline: float) -> TuningTask:
    """`trace` ends with the cascade just opened."""
    own, lately = task_of_loop(task, cascade.inner), trace[-task.samples(cascade.hold) :]
    point = replace(own.point, pv=trace.sp[-1, [cascade.inner]], op=lately.op[:, [cascade.inner]].mean(axis=0))
    return replace(
        own,
        hold=cascade.hold,
        deadline=deadline,
        budget=budget,
        point=point,
        experiment=cascade.at_inner_pace(own.experiment, task.hold),
        upsets=tuple(cascade.at_inner_pace(each, task.hold) for each in own.upsets),
        # The outer loop's trials ran over inner settings that had proved sound.
        tripped_before=_tripped(task, own, cascade.outer, changed=False),
    )


@dataclass(frozen=True)
class OuterTask(TuningTask):
    inner: InnerLoop = field(kw_only=True)
    op_limits: Floats = field(kw_only=True)
    """The block's own. Those of `point` leave out what the inner loop could not follow."""

    def identifier(self) -> Identifier:
        return replace(super().identifier(), op_limits=self.op_limits)

    def signoff(self, estimate: Estimate, running: Settings) -> Signoff:
        return OuterSignoff(**vars(super().signoff(estimate, running)), inner=self.inner)


def outer_task(task: TuningTask, cascade: Cascade, inner: Stage | None, budget: int, deadline: float) -> TuningTask:
    own = replace(task_of_loop(task, cascade.outer), budget=budget, deadline=deadline)
    own = replace(own, tripped_before=_tripped(task, own, cascade.outer, changed=True))
    if inner is None or (plant := inner.estimate.model.elements[0][0]) is None:
        return own
    loop = InnerLoop(plant, inner.task.running, inner.settings)
    # The outer loop's noise ends up at the valve, where the inner loop's own has used up some of the limit.
    used = inner.task.signoff(inner.estimate, loop.old).performance(loop.new, 1).noise.item() / MOST_NOISE
    width = inner.task.aim.op_widths.item()
    left = np.sqrt(max(width**2 - used**2, (0.1 * width) ** 2))
    gains = cascade.slope * loop.valve_gains(loop.new, np.pi / own.running.dt[0] * np.linspace(0.01, 1, 100))
    aim = replace(own.aim, op_widths=np.minimum(own.aim.op_widths, left / np.sqrt(np.mean(gains**2))))
    point = replace(own.point, op_limits=_reach(own.point.op_limits, inner.task.point, plant, cascade))
    return OuterTask(**vars(replace(own, aim=aim, point=point)), inner=loop, op_limits=own.point.op_limits)


def _reach(op_limits: Floats, inner: OperatingPoint, plant: Element, cascade: Cascade) -> Floats:
    """The outer outputs that keep the inner loop inside its stop limits, and its valve off its ends."""
    spans = [inner.pv_limits]
    if not plant.integrating:
        spans.append(np.sort(inner.pv + plant.gain * (inner.op_limits - inner.op), axis=0))
    lows, highs = np.stack([op_limits, *((each - cascade.offset) / cascade.slope for each in spans)], axis=1)
    return np.array([lows.max(axis=0), highs.min(axis=0)])


def _tripped(task: TuningTask, own: TuningTask, outer: int, *, changed: bool) -> tuple[Settings, ...]:
    """This loop's part of the earlier trips in which the outer settings were, or were not, changed."""
    running = task.running.of_loops([outer])
    pairs = zip(task.tripped_before, own.tripped_before, strict=True)
    return tuple(part for whole, part in pairs if (whole.of_loops([outer]) != running) == changed)
