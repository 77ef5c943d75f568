"""Opens the cascade and tunes the inner loop; closes it, and tunes the outer loop over the new inner settings."""

from dataclasses import replace

from gateway.methods.cascade.conclusion import conclude
from gateway.methods.cascade.stages import (
    HeldTooLongError,
    InnerView,
    OuterView,
    Stage,
    inner_task,
    outer_task,
    run_stage,
)
from gateway.methods.guided.procedure import moves_of_guided
from gateway.methods.planned_moves import Opening, PlannedMoves, Situation
from gateway.methods.requests import (
    Announce,
    Findings,
    Mark,
    MethodError,
    Procedure,
    SetMode,
    Tune,
    Unwind,
    compute,
    observe,
)
from gateway.methods.task import Cascade, TuningTask
from gateway.tuning.experiment import Experiment
from gateway.tuning.identify.estimate import IdentificationError

LEAST_BUDGET = 4
"""Each loop needs a test on its running settings, and a confirmation."""


def moves_of_cascade(situation: Situation) -> PlannedMoves:
    cascade, names, experiment = situation.cascade, situation.names, situation.experiment
    assert cascade
    if situation.budget < LEAST_BUDGET:
        raise MethodError(f"a cascade needs a budget of at least {LEAST_BUDGET}: two experiments for each loop")
    for loop in (cascade.inner, cascade.outer):
        if not any(step.loop == loop for step in experiment.steps):
            raise MethodError(f"both loops of a cascade are tested, so {names[loop]} needs a setpoint_step")
    inner = _moves_of_loop(experiment, cascade.hold, situation.sample, situation.budget // 2)
    outer = _moves_of_loop(experiment, situation.hold, situation.sample, situation.budget - 1)
    assert inner.test
    return replace(
        outer,
        expected_time=inner.expected_time + outer.expected_time,
        longest_time=inner.longest_time + outer.longest_time,
        experiments=situation.budget,
        opening=Opening(cascade.outer, cascade.inner, inner.test, inner.expected_time, inner.longest_time),
    )


def _moves_of_loop(experiment: Experiment, hold: float, sample: float, budget: int) -> PlannedMoves:
    return moves_of_guided(Situation(("",), (True,), experiment, hold, sample, budget, None))


def run_cascade(task: TuningTask) -> Procedure[Findings]:
    cascade = task.cascade
    assert cascade
    free = {parameter.row for parameter in task.limits.free_parameters()}
    if fixed := [name for loop, name in enumerate(task.names) if loop not in free]:
        return Findings(reason=f"Every range of {fixed[0]} is a single value, but a cascade is tuned as a whole.")
    view, inner = yield from _inner_stage(task, cascade)
    around = task.running.with_loop(cascade.inner, inner.settings) if inner else task.running
    start = len((yield from observe()))
    outer_view = OuterView(cascade.outer, task.names[cascade.outer], around, start - 1, view.trials, cascade=cascade)
    budget, time_left = task.budget - len(view.trials), task.deadline - start * task.sample
    own = yield from compute(outer_task, task, cascade, inner, budget, time_left)
    outer = yield from run_stage(own, outer_view)
    findings, notes = yield from compute(conclude, task, inner, outer, view.routed, outer_view.routed)
    for note in notes:
        yield Announce(note=note)
    return findings


def _inner_stage(task: TuningTask, cascade: Cascade) -> Procedure[tuple[InnerView, Stage | None]]:
    """Ends with the cascade closed over the inner loop's new settings. There is no stage if it was cut short."""
    outer, inner, name, budget = cascade.outer, cascade.inner, task.names[cascade.inner], task.budget // 2
    longest = _moves_of_loop(task.experiment, cascade.hold, task.sample, budget).longest_time
    yield Announce(f"opening the cascade: {task.names[outer]} to manual, {name} to auto")
    yield SetMode(outer, auto=False)
    yield SetMode(inner, auto=True)
    trace, opened = (yield from observe(1)), (yield Mark())
    # A short max_time must leave the slow loop its share.
    deadline = min(longest, (task.deadline - len(trace) * task.sample) / 3)
    view = InnerView(
        inner,
        name,
        task.running,
        len(trace) - 1,
        [],
        _moves_of_loop(task.experiment, task.hold, task.sample, task.budget - budget).expected_time,
        whole=task,
        cascade=cascade,
        deadline=deadline,
    )
    try:
        stage = yield from run_stage(inner_task(task, cascade, trace, budget, deadline), view)
    except (HeldTooLongError, IdentificationError) as error:
        stage = None
        yield Announce(note=f"{name} keeps its settings: {error}")
    yield Unwind(opened)
    yield Announce("closing the cascade")
    if stage and stage.route:
        yield Tune(view.routed(stage.route), trial=False)
    yield SetMode(inner, auto=True, cascade=True)
    yield SetMode(outer, auto=True)
    # Whatever cut the stage short may have upset the outer loop, and that would spoil its test.
    yield from observe(1 if stage else task.samples(task.hold))
    return view, stage
