"""What on-line adaptation will do, for the operator who approves it."""

from dataclasses import dataclass
from typing import Self

from gateway.methods.adapt.options import AdaptOptions
from gateway.methods.planned_moves import PlannedMoves, Situation, moves_of_search
from gateway.methods.requests import MethodError
from gateway.methods.task import SETTLING_HOLDS, STAGGER_HOLDS
from gateway.tuning.experiment import Experiment, Step


@dataclass(frozen=True)
class Schedule:
    """Times are in the site's time unit."""

    steps: tuple[Step, ...]
    window: float
    write_interval: float

    @classmethod
    def of(cls, options: AdaptOptions, experiment: Experiment, hold: float) -> Self:
        window = options.window or max(4 * hold, experiment.duration + hold)
        steps = () if options.advisory else experiment.steps
        if steps and steps[-1].at >= window:
            raise MethodError(f"window = {window:g} ends before the last test step, at {steps[-1].at:g}")
        return cls(steps, window, options.write_interval or hold / 10)


def moves_of_adaptation(situation: Situation) -> PlannedMoves:
    options, hold = situation.options or AdaptOptions(), situation.hold
    _check(options, situation)
    schedule = Schedule.of(options, situation.experiment, hold)
    if options.advisory:
        words = [f"Advisory: the loops are watched for {schedule.window:g} time units, and nothing is written."]
        return PlannedMoves(schedule.window, schedule.window + hold, words=tuple(words), tunes=False, needs_quiet=False)
    words = [
        f"For {schedule.window:g} time units, gains change whenever a response is predicted to leave its envelope: "
        f"at most once in {schedule.write_interval:g}, and by at most {options.max_change:.0%} each time.",
        "If the running settings lack the demanded margin, the first change goes all the way to settings that have it.",
        *(
            f"{situation.names[step.loop]}: a {step.kind} step of {step.size:+g} at {step.at:g} into the window."
            for step in schedule.steps
        ),
        f"The last gains then run for {hold:g} more, and everything is put back.",
    ]
    if options.trust_form:
        words.append("Gains may change before the site file's form has been checked (trust_form).")
    expected = schedule.window + hold * (1 + STAGGER_HOLDS * len(schedule.steps))
    longest = expected + hold * (SETTLING_HOLDS + 1)
    if not situation.has_model:
        words.insert(0, "First the test steps run once on the running settings, to identify the plant.")
        baseline = moves_of_search(situation)
        expected += baseline.expected_time / situation.budget
        longest += baseline.longest_time / situation.budget
    return PlannedMoves(expected, longest, schedule.steps, words=tuple(words), needs_quiet=not situation.has_model)


def _check(options: AdaptOptions, situation: Situation) -> None:
    for key, table in (("threshold", options.threshold), ("load_peak", options.load_peak)):
        if unknown := table.keys() - set(situation.names):
            raise MethodError(f"{key}: {min(unknown)!r} is not one of the loops: {', '.join(situation.names)}")
    if not all(situation.auto):
        raise MethodError(f"every loop must be in auto, and {situation.names[situation.auto.index(False)]} is not")
    if situation.has_model:
        return
    if options.advisory:
        raise MethodError("advisory mode needs a [unit.model], since identifying the plant would move it")
    if situation.budget < 2:
        raise MethodError("with no [unit.model] the budget must be at least 2: the baseline and the window")
