"""Watches while an engineer moves the setpoints, until the model is known well enough. It asks for no write."""

from gateway.methods.guided.knowledge import SURE_OF_NO_GAIN
from gateway.methods.observe.advice import FEWEST_MOVES, Advice, lacking_moves
from gateway.methods.observe.reasoning import advise
from gateway.methods.observe.stretches import Stretches
from gateway.methods.planned_moves import PlannedMoves, Situation
from gateway.methods.requests import Announce, Findings, MethodError, Procedure, compute, observe
from gateway.methods.task import TuningTask

LONGEST_HOLDS, LONGEST_SAMPLES = 30, 1800
"""For each loop; whichever is longer."""
LOOKS_A_HOLD = 2


def moves_of_observe(situation: Situation) -> PlannedMoves:
    if manual := [name for name, auto in zip(situation.names, situation.auto, strict=True) if not auto]:
        raise MethodError(f"it learns from setpoint changes in auto, so put {', '.join(manual)} in auto")
    loops = len(situation.names)
    words = (
        "The gateway writes nothing.",
        f"You move each loop's setpoint at the controller, up and down, at least {FEWEST_MOVES} times. Make the moves "
        "as large as the process allows, and let the PV get most of the way before the next.",
        "It ends once the plant is known well enough, with settings to enter by hand.",
    )
    longest = loops * max(LONGEST_HOLDS * situation.hold, LONGEST_SAMPLES * situation.sample)
    expected = 2 * FEWEST_MOVES * loops * situation.hold
    return PlannedMoves(expected, longest, words=words, tunes=False, needs_quiet=False, watches=True)


def run_observe(task: TuningTask) -> Procedure[Findings]:
    stretches, seen, end = Stretches(task.sample, task.sample, task.hold, task.scales.tolist()), 0, task.deadline
    advice, fitted = None, 0
    while True:
        trace = yield from observe(min(task.samples(task.hold / LOOKS_A_HOLD), max(task.samples(end) - seen, 0)))
        for row in trace.data[seen:, :3].transpose(0, 2, 1):
            stretches.add(row.ravel().tolist())
        seen, kept = len(trace), stretches.so_far()
        moves, over = stretches.moves(kept), seen >= task.samples(end)
        if lacking := lacking_moves(task.names, moves):
            advice = lacking
        elif not advice or moves != advice.moves or (over and seen > fitted):
            advice, fitted = (yield from compute(advise, task, kept, moves)), seen
        if over or _known_well_enough(advice):
            reason = f"Time is up. {advice.words}" if advice.status == "learning" else advice.words
            evidence = {"model": advice.model, "model_errors": list(advice.model_errors)} if advice.model else {}
            return Findings(evidence=evidence, reason=reason, advice=advice)
        more = "Further setpoint changes will improve the settings." if advice.settings else advice.words
        yield Announce(f"watching. {more.rstrip('.')}", time_left=end - seen * task.sample)


def _known_well_enough(advice: Advice) -> bool:
    return advice.status != "learning" and max(advice.model_errors) <= SURE_OF_NO_GAIN
