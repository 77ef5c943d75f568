"""What the papers' searches share: the baseline, the model, the budget, the confirmation and the verdict."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gateway.methods.requests import Announce, Findings, Procedure, compute, observe
from gateway.methods.shared.evidence import findings_of, pv_curves
from gateway.methods.shared.loop_closing import Closed, close_loops
from gateway.methods.shared.step_experiment import run_experiment
from gateway.methods.task import SETTLING_HOLDS, TuningTask
from gateway.methods.trials import Trial, trial_entry
from gateway.tuning.arrays import Floats
from gateway.tuning.identify.estimate import Estimate
from gateway.tuning.route import Route, Verifier
from gateway.tuning.search.simulated import SimulatedCost
from gateway.tuning.search.trials import TrialRun, TrialScoring
from gateway.tuning.settings import Settings

LEAST_GAIN = 0.02
"""A smaller fall in cost is not worth a change to a running plant."""


class TrialSeries:
    """`home` is what runs between trials: the original settings, or SIMC's where loops had to be closed."""

    def __init__(self, task: TuningTask, closed: Closed, baseline: TrialRun, estimate: Estimate) -> None:
        assert baseline.metrics is not None
        self.task, self.closed, self.estimate, self.home = task, closed, estimate, closed.settings
        self.trials = [baseline]
        self.scoring = self._scoring_by(baseline.metrics)

    @classmethod
    def start(cls, task: TuningTask) -> Procedure["TrialSeries"]:
        """Closes any loop that is in manual, runs the baseline experiment and identifies the plant from it."""
        closed = yield from close_loops(task, [loop for loop, auto in enumerate(task.auto) if not auto])
        yield Announce("baseline experiment", trials=[trial_entry(TrialRun(closed.settings, None, "baseline"))])
        baseline = yield from run_experiment(task, closed.settings, None, "baseline")
        yield Announce("identifying the plant", trials=[trial_entry(baseline, 1.0)])
        trace = yield from observe()
        estimate = yield from compute(task.identifier().estimate, trace, [closed.settings])
        return cls(task, closed, baseline, estimate)

    @property
    def verifier(self) -> Verifier:
        return self.task.verifier_within_limits(self.estimate, self.home)

    @property
    def known(self) -> list[TrialRun]:
        """This session's trials, and those that tripped in earlier ones."""
        return [*self.trials, *(TrialRun(each, None, "earlier") for each in self.task.tripped_before)]

    def experiments_left(self) -> Procedure[int]:
        """Within both the budget and the deadline, however long each takes to settle."""
        elapsed = len((yield from observe())) * self.task.sample
        longest = self.task.experiment.duration + (SETTLING_HOLDS + 0.5) * self.task.hold
        longest = max(longest, 1.05 * elapsed / len(self.trials) if len(self.trials) > 1 else 0)
        return min(self.task.budget - len(self.trials), int((self.task.deadline - elapsed) / longest))

    def run(self, route: Route, purpose: str = "search") -> Procedure[TrialRun]:
        if route.uncertified_start and len(self.trials) == 1:
            yield Announce(note="The running settings cannot be certified; trials move to settings that can.")
        left = yield from self.experiments_left()
        pace = len((yield from observe())) * self.task.sample / len(self.trials)
        yield Announce(
            f"experiment {len(self.trials) + 1} of at most {self.task.budget}: {purpose}",
            time_left=pace * (left if purpose == "search" else 1),
            trials=[*self._entries(), trial_entry(TrialRun(route.target, None, purpose))],
        )
        self.trials.append((yield from run_experiment(self.task, route.target, route, purpose)))
        yield Announce("choosing the next settings", trials=self._entries())
        return self.trials[-1]

    def normalise_by_median(self) -> None:
        """The paper's normalisation: each metric over its median in the trials so far."""
        measured = [trial.metrics for trial in self.trials if trial.metrics is not None]
        self.scoring = replace(self._scoring_by(np.median(measured, axis=0)), baseline=self.scoring.baseline)

    def conclude(self, reason: str | None = None) -> Procedure[Findings]:
        """Proposes the best certifiable trial, if a second experiment confirms a gain beyond the noise.

        `reason` says why no trial ran, where the method knows.
        """
        for best in sorted(self.trials, key=self.scoring.score):
            if self.scoring.score(best) > 1 - LEAST_GAIN:
                return (yield from self._findings(None, reason or self._why_none_won()))
            if route := (yield from compute(self.verifier.route_to, best.settings)):
                break
            reason = reason or (yield from compute(refusal, self.verifier, best.settings, self.task.names))
        assert route
        if (yield from self.experiments_left()) < 1:
            advice = "Raise tuning.budget or tuning.max_time."
            return (yield from self._findings(None, f"No experiment was left to confirm the best trial. {advice}"))
        confirmation = yield from self.run(route, "confirmation")
        if confirmation.tripped:
            return (yield from self._findings(None, f"A guard stopped the confirmation: {confirmation.tripped}"))
        first, second = self.scoring.score(best), self.scoring.score(confirmation)
        # Two runs of one setting show how much a cost varies by chance.
        if 1 - second < max(LEAST_GAIN, 2 * abs(first - second)):
            advice = "Raise the steps, or use guided, which allows for a wandering load."
            return (yield from self._findings(None, f"The confirmation did not show a gain beyond the noise. {advice}"))
        yield Announce(note=f"The cost fell by {1 - second:.0%} in the confirmation.")
        return (yield from self._findings(route, None))

    def _why_none_won(self) -> str:
        text = "No certified trial was clearly better than the baseline."
        if tripped := [trial.tripped for trial in self.trials if trial.tripped]:
            return f"{text} A guard stopped {len(tripped)} of them, last with: {tripped[-1]}"
        if any(t.metrics is not None and self.scoring.cost(t.metrics) < 1 - LEAST_GAIN for t in self.trials):
            return f"{text} Those with a lower cost made some loop worse; tuning.max_loop_loss can allow that."
        return f"{text} Raise tuning.budget, or widen the gains' ranges."

    def _findings(self, route: Route | None, reason: str | None) -> Procedure[Findings]:
        task = self.task
        yield Announce(trials=self._entries())
        findings = yield from findings_of(task, self.closed, self.estimate, route, reason)
        findings.evidence["predicted"] = yield from compute(_predicted, task, self.estimate, self.trials[-1].settings)
        return findings

    def _scoring_by(self, typical: Floats) -> TrialScoring:
        task, pooled = self.task, self.task.normalise == "pooled"
        simulations = [task.setup.simulation(self.estimate, each, self.home.dt) for each in task.upsets]
        upsets = SimulatedCost.of_upsets(simulations, task.objective, self.home, pooled)
        objective = task.objective.referred_to(typical, pooled=pooled)
        return TrialScoring(objective, typical, task.aim.loop_loss, upsets, task.upset_share)

    def _entries(self) -> list[Trial]:
        return self.closed.entries() + [
            trial_entry(t, None if t.metrics is None else self.scoring.cost(t.metrics, t.settings)) for t in self.trials
        ]


def _predicted(task: TuningTask, estimate: Estimate, settings: Settings) -> dict[str, Any]:
    trace = task.setup.simulation(estimate, task.experiment, settings.dt).run(settings)
    return pv_curves(trace.pv, trace.step)


def refusal(verifier: Verifier, settings: Settings, names: Sequence[str]) -> str:
    """Why there is no route to the settings."""
    if complaint := verifier.signoff and verifier.signoff.complaint(settings, names):
        return f"On the settings found, {complaint}. tuning.limits = false lifts the limits."
    return "No way to the settings found could be certified. Check tuning.margin and the gains' ranges."
