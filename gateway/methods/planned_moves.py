"""What a method will do to the plant, said beforehand so that an operator can approve it."""

from dataclasses import dataclass, replace
from typing import Any

from gateway.methods.requests import MethodError
from gateway.methods.task import RELAY_HOLDS, SETTLING_HOLDS, STAGGER_HOLDS, Cascade
from gateway.tuning.experiment import Experiment, Step


@dataclass(frozen=True)
class Situation:
    """What is known when a session is planned. Times are in the site's time unit."""

    names: tuple[str, ...]
    auto: tuple[bool, ...]
    experiment: Experiment
    hold: float
    sample: float
    budget: int
    options: Any
    """The method's own table in the site file, or None."""
    has_model: bool = False
    """Whether the user supplies one."""
    cascade: Cascade | None = None


@dataclass(frozen=True)
class RandomTest:
    """Every step goes on and off at random moments, on all loops at once. Times are in the site's time unit."""

    shortest_interval: float
    longest_interval: float
    """Between two moves of one loop."""
    least_time: float
    most_time: float
    """Of the test on the running settings, which ends once the model is known well enough."""
    trial_time: float
    """Of the same test on each trial's settings."""


@dataclass(frozen=True)
class Opening:
    """A cascade's outer loop is held in manual while its inner loop is tested in auto."""

    outer: int
    inner: int
    test: RandomTest
    """The inner loop's."""
    expected_time: float
    longest_time: float
    """For which the outer loop is held."""


@dataclass(frozen=True)
class PlannedMoves:
    """The engine grants these steps and outputs and no others."""

    expected_time: float
    longest_time: float
    steps: tuple[Step, ...] = ()
    manual_tests: tuple[int, ...] = ()
    """The loops whose outputs are driven in manual."""
    experiments: int = 0
    """At most; 0 where the steps do not make up experiments."""
    words: tuple[str, ...] = ()
    """What will move, where the usual account of relay tests and experiments does not fit."""
    tunes: bool = True
    needs_quiet: bool = True
    test: RandomTest | None = None
    """Where given, the steps' own times do not apply."""
    opening: Opening | None = None
    watches: bool = False
    """Nothing is written, and other people move the setpoints."""


def with_relay_tests(moves: PlannedMoves, loops: list[int], hold: float) -> PlannedMoves:
    return replace(
        moves,
        manual_tests=tuple(loops),
        expected_time=moves.expected_time + len(loops) * hold,
        longest_time=moves.longest_time + len(loops) * hold * (RELAY_HOLDS + 2 * SETTLING_HOLDS + 1),
    )


def moves_of_search(situation: Situation) -> PlannedMoves:
    """Closes the loops that are in manual, then spends the budget on experiments."""
    steps, length, hold = situation.experiment.steps, situation.experiment.duration, situation.hold
    if not steps:
        raise MethodError("this method needs a setpoint_step or a load_step on some loop")
    longest = length + hold * (SETTLING_HOLDS + 0.5 + STAGGER_HOLDS * len(steps))
    budget = situation.budget
    moves = PlannedMoves(budget * (length + hold), budget * longest, steps, experiments=budget)
    return with_relay_tests(moves, [i for i, auto in enumerate(situation.auto) if not auto], hold)


def probes(experiment: Experiment) -> tuple[Step, ...]:
    """For each loop its setpoint step, or else its load step."""
    setpoints_last = sorted(experiment.steps, key=lambda step: step.kind == "setpoint")
    return tuple({step.loop: step for step in setpoints_last}.values())
