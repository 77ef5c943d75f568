"""What Richter's procedure will do to the plant."""

from dataclasses import replace

from gateway.methods.planned_moves import PlannedMoves, Situation, moves_of_search
from gateway.methods.requests import MethodError
from gateway.methods.richter.options import FEWEST_ITERATIONS, RichterOptions
from gateway.methods.richter.step_tests import ROOM, STEP_HOLDS, TEST_HOLDS
from gateway.methods.task import SETTLING_HOLDS

WHOLE_EXPERIMENTS = 3
"""The baseline, the result, and its confirmation."""
USUAL_HOLDS, LONGEST_HOLDS = 1 + SETTLING_HOLDS, 1.5 + 2 * SETTLING_HOLDS
"""Of an experiment with a single step."""


def moves_of_richter(situation: Situation) -> PlannedMoves:
    options: RichterOptions = situation.options
    names, hold = situation.names, situation.hold
    whole = moves_of_search(replace(situation, budget=WHOLE_EXPERIMENTS))
    stepped = [step.loop for step in whole.steps if step.kind == "setpoint"]
    if not stepped and set(options.stages) != {"steps"}:
        raise MethodError("the stages cells and columns need a setpoint_step on some loop")
    cells = len(stepped) if "cells" in options.stages else 0
    columns = sum(loop < len(names) - 1 for loop in stepped) if "columns" in options.stages else 0
    least = WHOLE_EXPERIMENTS + FEWEST_ITERATIONS * (cells or columns)
    wanted = cells * options.cell_iterations + columns * options.column_iterations
    if situation.budget < least:
        full = WHOLE_EXPERIMENTS + (cells * options.cell_iterations or wanted)
        raise MethodError(
            f"a budget of {situation.budget} is too small to search one loop at a time: it needs at least {least} "
            f"experiments, and {full} to give each {'loop' if cells else 'column'} all its iterations. Raise the "
            "budget, and tuning.max_time if the site sets it, or use the method guided"
        )
    singles = min(situation.budget - WHOLE_EXPERIMENTS, wanted)
    tests = len(names) if "steps" in options.stages else 0
    return replace(
        whole,
        expected_time=whole.expected_time + hold * (singles * USUAL_HOLDS + tests * STEP_HOLDS),
        # Each search also waits for rest on the settings that it starts from.
        longest_time=whole.longest_time + hold * ((singles + cells + columns + 1) * LONGEST_HOLDS + tests * TEST_HOLDS),
        manual_tests=tuple(range(tests)) or whole.manual_tests,
        experiments=WHOLE_EXPERIMENTS + singles,
        words=_words(situation, tests > 0, singles),
    )


def _words(situation: Situation, step_tests: bool, singles: int) -> tuple[str, ...]:
    names = situation.names
    steps = ", ".join(f"{names[step.loop]} {step.kind} {step.size:+g}" for step in situation.experiment.steps)
    words = [
        f"{name}: in manual, a relay moves the output by up to its relay_step; then the loop is closed."
        for name, auto in zip(names, situation.auto, strict=True)
        if not auto
    ]
    words.append(f"The first experiment and the last two make these steps in turn, then take them off: {steps}.")
    if step_tests:
        words.append(
            f"Step tests, one for each loop: ALL loops go to manual for up to {STEP_HOLDS} holds while one output "
            f"moves by its relay_step. They return to auto early if a PV goes {ROOM:.0%} of the way to a stop limit."
        )
    if singles:
        words.append(
            f"Up to {singles} short experiments make one of those setpoint steps each, on trial PI settings. Between "
            "them the unit runs the settings found so far; the original ones go back at the end."
        )
    return tuple(words)
