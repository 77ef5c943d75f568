"""What every search shares: the baseline, the model, the budget, the confirmation and the verdict."""

from dataclasses import replace
from typing import Any

import numpy as np

from gateway.plans.brief import SETTLING_HOLDS, Brief
from gateway.plans.closing import Closed, close_loops
from gateway.plans.entries import trial_entry
from gateway.plans.requests import Announce, Findings, Procedure, Tune, compute, observe
from gateway.plans.stepping import run_experiment
from gateway.tuning.arrays import Floats
from gateway.tuning.identify.estimate import Estimate
from gateway.tuning.pairing import pairing_of
from gateway.tuning.robust.margins import disk_margin, margin_curve
from gateway.tuning.route import Route, Verifier
from gateway.tuning.search.trials import Judge, Trial
from gateway.tuning.search.upsets import Upsets
from gateway.tuning.settings import Settings
from gateway.tuning.trace import thinned

LEAST_GAIN = 0.02
"""A smaller fall in cost is not worth a change to a running plant."""


class Campaign:
    """`home` is what runs between trials: the original settings, or SIMC's where loops had to be closed."""

    def __init__(self, brief: Brief, closed: Closed, baseline: Trial, estimate: Estimate) -> None:
        assert baseline.metrics is not None
        self.brief, self.closed, self.estimate, self.home = brief, closed, estimate, closed.settings
        self.trials = [baseline]
        self.judge = self._judge_by(baseline.metrics)

    @classmethod
    def start(cls, brief: Brief) -> Procedure["Campaign"]:
        """Closes any loop that is in manual, runs the baseline experiment and identifies the plant from it."""
        closed = yield from close_loops(brief, [loop for loop, auto in enumerate(brief.auto) if not auto])
        yield Announce("baseline experiment", trials=[trial_entry(Trial(closed.settings, None, "baseline"))])
        baseline = yield from run_experiment(brief, closed.settings, None, "baseline")
        yield Announce("identifying the plant", trials=[trial_entry(baseline, 1.0)])
        trace = yield from observe()
        # The return from the steps is held out of the first fit, to measure its error.
        estimate = yield from compute(brief.identifier().first, trace, baseline.samples[1], closed.settings)
        return cls(brief, closed, baseline, estimate)

    @property
    def verifier(self) -> Verifier:
        return self.brief.verifier(self.estimate, self.home)

    @property
    def known(self) -> list[Trial]:
        """This session's trials, and those that tripped in earlier ones."""
        return [*self.trials, *(Trial(each, None, "earlier") for each in self.brief.tripped_before)]

    def experiments_left(self) -> Procedure[int]:
        """Within both the budget and the deadline, however long each takes to settle."""
        elapsed = len((yield from observe())) * self.brief.sample
        longest = self.brief.experiment.duration + (SETTLING_HOLDS + 0.5) * self.brief.hold
        longest = max(longest, 1.05 * elapsed / len(self.trials) if len(self.trials) > 1 else 0)
        return min(self.brief.budget - len(self.trials), int((self.brief.deadline - elapsed) / longest))

    def run(self, route: Route, purpose: str = "search") -> Procedure[Trial]:
        if route.uncertified_start and len(self.trials) == 1:
            yield Announce(note="The running settings cannot be certified; trials move to settings that can.")
        left = yield from self.experiments_left()
        pace = len((yield from observe())) * self.brief.sample / len(self.trials)
        yield Announce(
            f"experiment {len(self.trials) + 1} of at most {self.brief.budget}: {purpose}",
            time_left=pace * (left if purpose == "search" else 1),
            trials=[*self._entries(), trial_entry(Trial(route.target, None, purpose))],
        )
        self.trials.append((yield from run_experiment(self.brief, route.target, route, purpose)))
        yield Announce("choosing the next settings", trials=self._entries())
        return self.trials[-1]

    def learn(self) -> Procedure[None]:
        """Validates the model on the latest trial, and fits it again."""
        latest, trace = self.trials[-1], (yield from observe())
        stable = self.home if latest.metrics is None else latest.settings
        update = self.brief.identifier().update
        self.estimate = yield from compute(update, self.estimate, trace, latest.samples[0], stable)
        self.judge = replace(self.judge, upsets=self._upsets())

    def normalise_by_median(self) -> None:
        """The paper's normalisation: each metric over its median in the trials so far."""
        measured = [trial.metrics for trial in self.trials if trial.metrics is not None]
        self.judge = replace(self._judge_by(np.median(measured, axis=0)), baseline=self.judge.baseline)

    def conclude(self) -> Procedure[Findings]:
        """Proposes the best certifiable trial, if a second experiment confirms a gain beyond the noise."""
        for best in sorted(self.trials, key=self.judge.score):
            if self.judge.score(best) > 1 - LEAST_GAIN:
                return (yield from self._findings(None, "No certified trial was clearly better than the baseline."))
            if route := (yield from compute(self.verifier.route_to, best.settings)):
                break
        assert route
        if (yield from self.experiments_left()) < 1:
            return (yield from self._findings(None, "No experiment was left to confirm the best trial."))
        confirmation = yield from self.run(route, "confirmation")
        first, second = self.judge.score(best), self.judge.score(confirmation)
        # Two runs of one setting show how much a cost varies by chance.
        if 1 - second < max(LEAST_GAIN, 2 * abs(first - second)):
            return (yield from self._findings(None, "The confirmation did not show a gain beyond the noise."))
        return (yield from self._findings(route, f"The cost fell by {1 - second:.0%} in the confirmation."))

    def _findings(self, route: Route | None, verdict: str) -> Procedure[Findings]:
        yield Announce(trials=self._entries(), note=verdict)
        pairing = pairing_of(self.estimate.model, self.brief.hold)
        # A controller matrix makes up for its own interactions.
        diagonal = np.count_nonzero(self.home.kp) <= self.home.size
        for warning in pairing.warnings(self.brief.names) if pairing and diagonal else ():
            yield Announce(note=warning)
        compared = {"baseline": self.home} | ({"proposal": route.target} if route else {})
        evidence = yield from compute(model_evidence, self.estimate, compared)
        evidence["predicted"] = yield from compute(_predicted, self.brief, self.estimate, self.trials[-1].settings)
        if pairing:
            evidence |= {"rga": pairing.rga.tolist(), "niederlinski": pairing.niederlinski}
        if self.closed.fits:
            evidence |= self.closed.evidence(self.brief)
        if route is None:
            return Findings(self.closed.actions, evidence)
        return Findings((*self.closed.actions, Tune(route, trial=False)), evidence | route.summary())

    def _judge_by(self, typical: Floats) -> Judge:
        objective = self.brief.objective.referred_to(typical, pooled=self.brief.normalise == "pooled")
        return Judge(objective, typical, self.brief.aim.loop_loss, self._upsets())

    def _upsets(self) -> Upsets | None:
        brief = self.brief
        simulations = [brief.scene.simulation(self.estimate, each, self.home.dt) for each in brief.upsets]
        pooled = brief.normalise == "pooled"
        return Upsets(simulations, brief.objective, self.home, brief.upset_share, pooled) if simulations else None

    def _entries(self) -> list[dict[str, Any]]:
        return self.closed.entries() + [
            trial_entry(t, None if t.metrics is None else self.judge.cost(t.metrics, t.settings)) for t in self.trials
        ]


def _predicted(brief: Brief, estimate: Estimate, settings: Settings) -> dict[str, Any]:
    """For each loop, the times and values of its PV in the experiment."""
    trace = brief.scene.simulation(estimate, brief.experiment, settings.dt).run(settings)
    return {"pv": [[(at * trace.step).tolist(), pv.tolist()] for at, pv in map(thinned, trace.pv.T)]}


def model_evidence(estimate: Estimate, compared: dict[str, Settings]) -> dict[str, Any]:
    curves = {name: margin_curve(estimate.model, settings) for name, settings in compared.items()}
    return {
        "model": estimate.model.to_json(),
        "model_errors": list(estimate.errors),
        "margins": {name: disk_margin(estimate.model, settings) for name, settings in compared.items()},
        "mu_curves": {name: {"frequency": w.tolist(), "mu": mu.tolist()} for name, (w, mu) in curves.items()},
    }
