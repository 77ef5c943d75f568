"""Tests settings that an engineer chose: a short check of the stored model, and then one measured trial."""

from dataclasses import dataclass, replace

from gateway.errors import RefusedError
from gateway.methods.guided.excitation import Excitation, random_test
from gateway.methods.guided.procedure import RECOVERY_HOLDS
from gateway.methods.planned_moves import PlannedMoves, RandomTest, Situation
from gateway.methods.requests import (
    Announce,
    Findings,
    Mark,
    MethodError,
    Procedure,
    TrialTrippedError,
    Tune,
    Unwind,
    compute,
    observe,
)
from gateway.methods.shared.evidence import findings_of, pv_curves
from gateway.methods.shared.loop_closing import close_loops
from gateway.methods.task import TuningTask
from gateway.methods.trials import Trial, metrics_entry, trial_entry
from gateway.methods.what_if.agreement import Drift, drift_of
from gateway.methods.what_if.outlook import route_to, warning_of
from gateway.tuning.arrays import Floats
from gateway.tuning.identify.estimate import Estimate
from gateway.tuning.route import Route
from gateway.tuning.search.cost import Cost
from gateway.tuning.search.replay import Measurement, measure
from gateway.tuning.search.trials import TrialRun
from gateway.tuning.settings import Settings
from gateway.tuning.trace import Trace

MOST_CHECKS = 3
RETUNE = "Plan an ordinary session, which identifies the plant afresh."


@dataclass(frozen=True)
class Candidate:
    """The task's `options`."""

    estimate: Estimate
    settings: Settings


def _short(test: RandomTest) -> RandomTest:
    return replace(test, least_time=test.least_time / 2, most_time=MOST_CHECKS * test.least_time / 2)


def moves_of_test(situation: Situation) -> PlannedMoves:
    if not situation.experiment.steps:
        raise MethodError("this method needs a setpoint_step or a load_step on some loop")
    if not all(situation.auto):
        raise RefusedError(f"{situation.names[situation.auto.index(False)]} must be in auto for a test of settings")
    test = _short(random_test(situation.hold, situation.sample, len(situation.names)))
    longest = test.most_time + test.trial_time + (1 + RECOVERY_HOLDS) * situation.hold
    return PlannedMoves(
        test.least_time + test.trial_time, longest, situation.experiment.steps, experiments=2, test=test
    )


def run_test(task: TuningTask) -> Procedure[Findings]:
    candidate: Candidate = task.options
    excitation, closed = Excitation(task), (yield from close_loops(task, []))
    yield Announce("certifying the settings")
    route, bandwidths = yield from compute(_prepared, task, candidate)
    check, drift = yield from _check(task, excitation, bandwidths)
    found = drift.in_words(task.names)
    if drift.differs:
        return Findings(reason=f"The plant no longer agrees with the stored model: {found}. {RETUNE}")
    if not drift.agrees:
        return Findings(reason=f"The check could not confirm the stored model: {found}. {RETUNE}")
    trial, trace = yield from _trial(task, excitation, route, bandwidths, check)
    entry = trial_entry(trial)
    if trial.tripped:
        yield Announce(trials=[check, entry])
        return Findings(reason=f"A guard stopped the trial of these settings: {trial.tripped}")
    measured, warning = yield from compute(_measured, task, candidate, trace)
    entry.metrics, entry.replayed = metrics_entry(measured.metrics), metrics_entry(measured.replayed)
    entry.cost, entry.cost_spread, entry.expected_cost = measured.cost, measured.spread, measured.expected
    yield Announce(trials=[check, entry])
    words = (
        f"{measured.cost:.2f} ± {max(2 * measured.spread * measured.cost, 0.01):.2f} times the old settings' cost "
        f"under the same moves and load, where the model expects {measured.expected:.2f}"
    )
    if measured.surprise > 3 * measured.spread + 0.1:
        return Findings(reason=f"The trial measured {words}, so the model cannot be trusted. {RETUNE}")
    verdict = "Warning: these settings measured worse than the running ones" if measured.cost > 1 else "Measured"
    for note in filter(None, [f"{verdict}: {words}.", warning and f"Warning: {warning}"]):
        yield Announce(note=note)
    findings = yield from findings_of(task, closed, candidate.estimate, route, None)
    findings.evidence["replayed"] = pv_curves(measured.replayed_pv, task.sample)
    return findings


def _check(task: TuningTask, excitation: Excitation, bandwidths: Floats) -> Procedure[tuple[Trial, Drift]]:
    """Tests the running settings until the plant is seen to agree with the model, or to differ."""
    start, home, duration = len((yield from observe())) - 1, task.running, _short(excitation.test).least_time
    yield Announce("checking the stored model", trials=[trial_entry(TrialRun(home, None, "baseline"))])
    for _ in range(MOST_CHECKS):
        yield from excitation.run(home, duration, "baseline", bandwidths)
        trace = (yield from observe())[start:]
        run = TrialRun(home, task.objective.measure(trace, home), "baseline", (start, start + len(trace)))
        drift = yield from compute(drift_of, task.options.estimate.model, trace, home, bandwidths)
        if drift.agrees or drift.differs:
            break
    yield Announce(trials=[entry := trial_entry(run, 1.0)])
    return entry, drift


def _trial(
    task: TuningTask, excitation: Excitation, route: Route, bandwidths: Floats, check: Trial
) -> Procedure[tuple[TrialRun, Trace]]:
    run, duration = TrialRun(route.target, None, "confirmation"), excitation.test.trial_time
    yield Announce("testing the chosen settings", duration, [check, trial_entry(run)])
    home, start = (yield Mark()), len((yield from observe())) - 1
    try:
        yield Tune(route)
        start = len((yield from observe())) - 1
        yield from excitation.run(route.target, duration, run.purpose, bandwidths)
        trace = yield from observe()
        yield Unwind(home)
    except TrialTrippedError as trip:
        trace, run = (yield from observe()), replace(run, tripped=str(trip))
    return replace(run, samples=(start, len(trace))), trace[start:]


def _prepared(task: TuningTask, candidate: Candidate) -> tuple[Route, Floats]:
    performance = task.signoff(candidate.estimate, task.running).performance
    return route_to(task, candidate.estimate, candidate.settings), performance.bandwidths(candidate.settings)


def _measured(task: TuningTask, candidate: Candidate, trace: Trace) -> tuple[Measurement, str | None]:
    signoff, pooled = task.signoff(candidate.estimate, task.running), task.normalise == "pooled"
    cost = Cost(signoff, task.setup, task.objective, task.weighted, pooled, task.upsets, task.upset_share)
    return measure(cost, trace, candidate.settings), warning_of(signoff, candidate.settings, task.names)
