"""Richter's procedure: step tests and SIMC, then Bayesian optimisation cell by cell and column by column."""

from dataclasses import asdict, dataclass, replace
from typing import Any

from gateway.methods.requests import Announce, Findings, Mark, Procedure, Tune, Unwind, compute, observe
from gateway.methods.richter.inventory import (
    couplings,
    element,
    fed_forward,
    mu_bounds,
    q_cost,
    settling_cost,
    tight_simc,
)
from gateway.methods.richter.moves import LONGEST_HOLDS, USUAL_HOLDS, WHOLE_EXPERIMENTS
from gateway.methods.richter.options import FEWEST_ITERATIONS, RichterOptions
from gateway.methods.richter.step_tests import TEST_HOLDS, step_test
from gateway.methods.shared.loop_closing import WORST_FIT
from gateway.methods.shared.step_experiment import run_experiment, settle
from gateway.methods.shared.trial_series import TrialSeries, refusal
from gateway.methods.task import SETTLING_HOLDS, TuningTask
from gateway.tuning.costs import Objective
from gateway.tuning.experiment import Experiment, Step
from gateway.tuning.route import Route, Verifier
from gateway.tuning.search.bayes import next_route
from gateway.tuning.search.trials import TrialRun, TrialScoring
from gateway.tuning.settings import Parameter, Settings

FINER_REST = 10
"""What the last trial leaves within the usual band of rest would outweigh the cost of a single step."""


@dataclass(frozen=True)
class CellSearch:
    """A few gains, tuned on one setpoint step."""

    name: str
    step: Step
    gains: list[Parameter]
    objective: Objective
    iterations: int
    feeds: tuple[Parameter, ...] = ()
    """The couplings that are fed forward before it starts."""


def run_richter(task: TuningTask) -> Procedure[Findings]:
    searches = _searches(task)
    run = Run((yield from TrialSeries.start(task)))
    start = run.kept
    if "steps" in task.options.stages:
        start = yield from run.simc_from_step_tests(searches)
    if any(search.feeds for search in searches):
        coupled = [gain for search in searches for gain in search.feeds]
        start = fed_forward(start.with_values((gain, 0.0) for gain in coupled), searches[0].feeds)
    elif "columns" in task.options.stages:
        yield Announce(note="The site maps no coupling below the diagonal, so no column is searched.")
    home = yield Mark()
    yield from run.keep(start)
    for done, search in enumerate(searches):
        yield from run.optimise(search, len(searches) - done)
    yield Unwind(home)
    return (yield from run.conclude())


def _searches(task: TuningTask) -> list[CellSearch]:
    options: RichterOptions = task.options
    steps = [replace(step, at=0.0) for step in task.experiment.steps if step.kind == "setpoint"]
    steps.sort(key=lambda step: step.loop)
    searches = []
    for step in steps if "cells" in options.stages else ():
        cost, gains = settling_cost(task.objective, step.loop), element(step.loop, step.loop)
        searches.append(CellSearch(f"loop {task.names[step.loop]}", step, gains, cost, options.cell_iterations))
    columns = {step: gains for step in steps if (gains := couplings(task.limits, step.loop))}
    unfed = [gain for gains in columns.values() for gain in gains]
    for step, gains in columns.items() if "columns" in options.stages else ():
        feeds, unfed = gains if options.strategy == 1 else unfed, []
        cost, name = q_cost(task.objective, task.scales, task.hold), f"column {task.names[step.loop]}"
        searches.append(CellSearch(name, step, gains, cost, options.column_iterations, tuple(feeds)))
    return searches


class Run(TrialSeries):
    """`kept` is what the unit runs between trials: each search starts from the result of the one before."""

    def __init__(self, begun: TrialSeries) -> None:
        super().__init__(begun.task, begun.closed, begun.trials[0], begun.estimate)
        self.kept, self._finely = self.home, replace(self.task, scales=self.task.scales / FINER_REST)
        self._evidence: dict[str, list[dict[str, Any]]] = {"step_tests": [], "searches": []}

    @property
    def _from_kept(self) -> Verifier:
        return self.task.verifier(self.estimate, self.kept)

    def simc_from_step_tests(self, searches: list[CellSearch]) -> Procedure[Settings]:
        task, settings = self.task, self.kept
        needed = len(task.names) * TEST_HOLDS + len(searches) * FEWEST_ITERATIONS * USUAL_HOLDS
        if (yield from self._spare_holds()) < needed:
            yield Announce(note="tuning.max_time leaves no room for step tests; the running settings replace SIMC's.")
            return settings
        for loop, name in enumerate(task.names):
            yield Announce(f"step test on {name}")
            fit = yield from step_test(task, loop)
            self._evidence["step_tests"].append({"loop": name, **asdict(fit)})
            if fit.error > WORST_FIT or fit.gain * task.limits.centre.kp[loop, loop] <= 0:
                yield Announce(note=f"{name}: its step test fits no model, so it starts as it runs; raise relay_step.")
                continue
            gains = tight_simc(fit.reduced(), settings.dt[loop] + 2 * task.link_delay)
            settings = settings.with_values(zip(element(loop, loop), gains, strict=True))
        return settings

    def keep(self, wanted: Settings) -> Procedure[None]:
        """Moves to these settings, or to slower ones if they lack the margin."""
        verifier, wanted = self._from_kept, self.task.limits.clip(wanted)
        if not (yield from compute(verifier.admits, wanted)):
            yield Announce(note="The settings that a search starts from lack the demanded margin, and were slowed.")
            wanted = yield from compute(verifier.slowed_to_safety, wanted)
        if wanted == self.kept:
            return
        if route := (yield from compute(verifier.route_towards, wanted, self.kept)):
            yield from self._move(route)
        else:
            yield Announce(
                note="No way to a search's starting settings could be certified; it starts as the unit runs."
            )

    def optimise(self, search: CellSearch, searches_left: int) -> Procedure[None]:
        """Spends at most an equal share of the experiments and the time that are left."""
        task = self.task
        if search.feeds:
            yield from self.keep(fed_forward(self.kept, search.feeds))
        by_budget = task.budget - len(self.trials) - (WHOLE_EXPERIMENTS - 1)
        by_time = (yield from self._spare_holds()) / USUAL_HOLDS
        iterations = min(search.iterations, int(min(by_budget, by_time) / searches_left))
        if iterations < search.iterations:
            limit = "the budget" if by_budget < by_time else "tuning.max_time"
            iterations *= iterations >= FEWEST_ITERATIONS
            yield Announce(note=f"{search.name}: {limit} allows {iterations} of {search.iterations} iterations.")
        if not iterations:
            return
        domain = yield from compute(mu_bounds, self.estimate.model, self.kept, search.gains, task.limits)
        first = domain and (yield from self._experiment(search, None))
        if not domain or not first or first.metrics is None:
            yield Announce(note=f"{search.name}: not searched, as its start is not certified or tripped a guard.")
            return
        scoring, verifier = TrialScoring(search.objective, first.metrics), replace(self._from_kept, limits=domain)
        earlier = [TrialRun(each, None, "earlier") for each in task.tripped_before if each in domain]
        tried: list[tuple[TrialRun, Route | None]] = [(replace(first, purpose="baseline"), None)]
        while len(tried) < iterations and (yield from self._spare_holds()) > 0:
            known = [*(trial for trial, _ in tried), *earlier]
            route = yield from compute(next_route, verifier, domain, scoring, known, iterations - 1, task.seed)
            if route is None:
                yield Announce(note=f"{search.name}: no further settings could be certified.")
                break
            if any(route.target == trial.settings for trial, _ in tried):
                # The search has converged on a corner of its bounds.
                break
            tried.append(((yield from self._experiment(search, route)), route))
        costs = [None if trial.metrics is None else scoring.cost(trial.metrics) for trial, _ in tried]
        self._evidence["searches"].append({"name": search.name, "bounds": domain.to_json(), "costs": costs})
        if best := min(tried, key=lambda pair: scoring.score(pair[0]))[1]:
            yield from self._move(best)

    def conclude(self, reason: str | None = None) -> Procedure[Findings]:
        """From the original settings again, judges the result on the site's whole experiment and cost."""
        yield from settle(self.task)
        if self.kept != self.home and (yield from self.experiments_left()) > 0:
            if route := (yield from compute(self.verifier.route_to, self.kept)):
                yield from self.run(route)
            else:
                reason = yield from compute(refusal, self.verifier, self.kept, self.task.names)
        findings = yield from super().conclude(reason)
        return replace(findings, evidence=findings.evidence | self._evidence)

    def _experiment(self, search: CellSearch, route: Route | None) -> Procedure[TrialRun]:
        """It is listed without metrics, since one step does not compare with the baseline's."""
        task = self.task
        settings = route.target if route else self.kept
        self.trials.append(TrialRun(settings, None, search.name))
        phase = f"experiment {len(self.trials)} of at most {task.budget}: {search.name}"
        yield Announce(phase, trials=self._entries())
        single = replace(self._finely, experiment=Experiment((search.step,), task.hold), objective=search.objective)
        trial = yield from run_experiment(single, settings, route, "search")
        self.trials[-1] = replace(trial, metrics=None, purpose=search.name)
        yield Announce("choosing the next settings", trials=self._entries())
        return trial

    def _move(self, route: Route) -> Procedure[None]:
        if route.uncertified_start:
            yield Announce(note="The running settings cannot be certified; the search starts from settings that can.")
        yield Tune(route, trial=False)
        self.kept = route.target
        yield from settle(self._finely)

    def _spare_holds(self) -> Procedure[float]:
        """Before the deadline, beyond one more single step and the whole experiments that end the session."""
        task = self.task
        left = task.deadline - len((yield from observe())) * task.sample
        whole = task.experiment.duration / task.hold + SETTLING_HOLDS + 0.5
        return left / task.hold - (WHOLE_EXPERIMENTS - 1) * whole - LONGEST_HOLDS
