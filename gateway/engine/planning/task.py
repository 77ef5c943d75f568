"""Turns a unit of the site file into the terms that methods work with."""

import numpy as np

from gateway.engine.documents import Plan
from gateway.engine.planning.cascades import cascade_of
from gateway.engine.planning.ranges import limits_of
from gateway.links.unit_io import UnitIO, Values
from gateway.methods.task import TuningTask
from gateway.site.loops import Loop, Metrics
from gateway.site.schema import Unit
from gateway.tuning.aim import Aim, Averaging
from gateway.tuning.arrays import Floats
from gateway.tuning.costs import METRICS, SETTLING_BAND, Objective
from gateway.tuning.experiment import Experiment, Step
from gateway.tuning.settings import Settings
from gateway.tuning.simulation import OperatingPoint


def experiment_of(unit: Unit) -> Experiment:
    """Each setpoint in turn, then each load, one hold apart unless the site file times them."""
    loops = list(enumerate(unit.loops))
    wanted = [(Step(0.0, i, "setpoint", loop.setpoint_step), loop.setpoint_at) for i, loop in loops]
    wanted += [(Step(0.0, i, "load", loop.load_step), loop.load_at) for i, loop in loops]
    wanted = [(step, at) for step, at in wanted if step.size]
    steps = [
        Step(k * unit.hold if at is None else at, step.loop, step.kind, step.size)
        for k, (step, at) in enumerate(wanted)
    ]
    steps.sort(key=lambda step: step.at)
    last = steps[-1].at if steps else 0.0
    return Experiment(tuple(steps), unit.duration if unit.duration and unit.duration > last else last + unit.hold)


def relay_step_of(loop: Loop) -> float:
    return loop.relay_step or 0.05 * (loop.op_limits[1] - loop.op_limits[0])


def _by_loop(tables: list[Metrics]) -> Floats:
    return np.array([[getattr(table, name) for table in tables] for name in METRICS])


def aim_of(unit: Unit, plan: Plan) -> Aim:
    return Aim(
        plan.style,
        bool(plan.limits),
        plan.max_loop_loss,
        tuple(
            Averaging(each.band, each.flow_change) if each.band and each.flow_change else None for each in plan.loops
        ),
        *np.array([(loop.scale, abs(loop.load_step), loop.op_width) for loop in unit.loops]).T,
    )


def task_for(
    unit_io: UnitIO,
    plan: Plan,
    rest: Values,
    noise: Floats,
    link_delay: float,
    tripped_before: tuple[Settings, ...],
) -> TuningTask:
    """`rest` holds the values at the start, with each output averaged over preflight."""
    unit, loops, running = unit_io.unit, unit_io.unit.loops, unit_io.settings(rest)
    scales = np.array([loop.scale for loop in loops])
    point = OperatingPoint(
        pv=np.array([rest[name] for name in unit_io.sp]),
        op=np.array([rest[name] for name in unit_io.op]),
        pv_limits=np.array([loop.pv_limits for loop in loops]).T,
        op_limits=np.array([loop.op_limits for loop in loops]).T,
    )
    objective = Objective(
        weights=_by_loop([Metrics(**plan.weights[loop.name]) for loop in loops]),
        reference=_by_loop([loop.reference or Metrics() for loop in loops]),
        noise=noise,
        band=SETTLING_BAND * scales,
        op_span=np.ptp(point.op_limits, axis=0) if unit.tuning.relative else None,
    )
    return TuningTask(
        names=tuple(loop.name for loop in loops),
        sample=unit.sample,
        hold=unit.hold,
        deadline=plan.deadline,
        budget=plan.budget,
        seed=plan.seed,
        margin=plan.margin,
        aim=aim_of(unit, plan),
        weighted=plan.weighted,
        normalise=unit.tuning.normalise,
        bounds=unit.tuning.bounds,
        experiment=experiment_of(unit),
        objective=objective,
        relay_steps=np.array([relay_step_of(loop) for loop in loops]),
        scales=scales,
        limits=limits_of(unit, running),
        blocks=unit_io.blocks(),
        running=running,
        auto=unit_io.in_auto(rest),
        point=point,
        link_delay=link_delay,
        options=unit.method.of(plan.method),
        model=unit.model.model([loop.name for loop in loops]) if unit.model else None,
        upsets=tuple(
            Experiment(
                tuple(Step(0.0, unit.index_of(name), "load", size) for name, size in each.outputs.items()),
                2 * unit.hold,
            )
            for each in unit.upsets
        ),
        upset_share=unit.tuning.upset_share,
        tripped_before=tripped_before,
        cascade=cascade_of(unit),
    )
