"""Relay tests and the SIMC rule, one loop after another."""

from gateway.methods.planned_moves import PlannedMoves, Situation, probes, with_relay_tests
from gateway.methods.requests import Announce, Findings, Procedure
from gateway.methods.shared.loop_closing import close_loops
from gateway.methods.task import TuningTask
from gateway.methods.trials import settings_entry


def moves_of_simc(situation: Situation) -> PlannedMoves:
    """Before a loop in auto is relay-tested, one step checks its form."""
    manual = [i for i, auto in enumerate(situation.auto) if not auto]
    steps = () if manual else probes(situation.experiment)
    return with_relay_tests(PlannedMoves(0.0, 0.0, steps), manual or list(range(len(situation.auto))), situation.hold)


def run_simc(task: TuningTask) -> Procedure[Findings]:
    """Closes the loops that are in manual; when none is, tests and retunes each loop in turn."""
    every = list(range(len(task.names)))
    closed = yield from close_loops(task, [loop for loop in every if not task.auto[loop]] or every)
    yield Announce(trials=[*closed.entries(), settings_entry(closed.settings, "closing")])
    return Findings(closed.actions, closed.evidence(task))
