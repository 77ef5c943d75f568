"""What a guided session has learnt so far, and what follows from it: the next trial, or the verdict."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from gateway.methods.guided.inheritance import Inheritance
from gateway.methods.task import TuningTask
from gateway.tuning.arrays import Floats
from gateway.tuning.identify.estimate import Estimate
from gateway.tuning.prediction import Prediction
from gateway.tuning.route import Route
from gateway.tuning.search.cost import Cost
from gateway.tuning.search.replay import Measurement, measure
from gateway.tuning.search.space import Space
from gateway.tuning.search.trials import TrialRun
from gateway.tuning.search.trust_region import Gaps, Suggestion, suggest
from gateway.tuning.search.verdict import LIKELY, PERHAPS, SURELY, Verdict
from gateway.tuning.settings import Settings
from gateway.tuning.trace import Trace

VAGUEST = 0.45
"""No trial runs until each PV's response is known to this share."""
SURE_OF_NO_GAIN = 0.1
"""The running settings are called near the best only on a response that is known to this share."""
TOO_NOISY = "Raise setpoint_step, or test when the unit is calmer."


@dataclass(frozen=True)
class Knowledge:
    """Its methods are heavy, and run in the worker."""

    task: TuningTask
    home: Settings
    estimate: Estimate
    trials: tuple[TrialRun, ...]
    measurements: tuple[Measurement | None, ...]
    """For each trial; None for the test on the running settings, and after a trip."""
    inherited: tuple[tuple[Settings, Measurement], ...] = ()
    """The trials of earlier sessions, measured against the settings that run now."""
    reached: Settings | None = None
    """Where their search had got to."""

    @classmethod
    def of(
        cls,
        task: TuningTask,
        trace: Trace,
        trials: Sequence[TrialRun],
        last: Estimate | None,
        inheritance: Inheritance | None,
    ) -> "Knowledge":
        if inheritance:
            estimate = inheritance.estimate_with(trace, trials, last)
        else:
            estimate = task.identifier().estimate(trace, [each.settings for each in trials if not each.tripped], last)
        known = cls(task, trials[0].settings, estimate, tuple(trials), ())
        cost = known._cost()
        measured = [None if t.tripped else measure(cost, trace[slice(*t.samples)], t.settings) for t in trials[1:]]
        if inheritance:
            inherited = tuple((settings, measure(cost, run, settings)) for settings, run in inheritance.measured)
            known = replace(known, inherited=inherited, reached=inheritance.reached)
        return replace(known, measurements=(None, *measured))

    def next_step(self) -> "NextStep":
        task, verdict = self.task, self._verdict()
        signoff = verdict.cost.signoff
        tripped = [*task.tripped_before, *(each.settings for each in self.trials if each.tripped)]
        tripped += [t.settings for each in task.earlier for t in each.trials[1:] if t.tripped]
        anchor = [self.reached or self.home, *(each.settings for each in self.trials[1:] if not each.tripped)][-1]
        found = suggest(task.verifier(self.estimate, self.home, signoff), verdict.cost, verdict.gaps, anchor, tripped)
        best, error = found.route.target if found.route else found.ideal, max(self.estimate.errors)
        clear, vague = error < VAGUEST, error > SURE_OF_NO_GAIN
        hopeful = not clear or verdict.benefit(found.ideal, PERHAPS) is not None
        if clear and found.route and verdict.benefit(best, LIKELY):
            obstacle = None
        elif not hopeful or (not verdict.benefit(found.ideal, LIKELY) and clear):
            obstacle = verdict.why_no_better(found.ideal)
            if vague:
                obstacle = f"No better settings were found, but the response is known only to {error:.0%}. {TOO_NOISY}"
        elif clear and not found.route and signoff.allows(found.ideal):
            obstacle = f"No way to better settings could be certified. {self._way_out(found.ideal)}"
        else:
            doubt = signoff.complaint(found.ideal, task.names) if clear else None
            obstacle = (
                f"The test left the model too uncertain{f': on better settings {doubt}' if doubt else ''}. {TOO_NOISY}"
            )
        prediction = signoff.prediction(task.names, best, verdict.costs(best))
        own, ideal = map(signoff.performance.bandwidths, (best, found.ideal))
        return NextStep(found, obstacle, hopeful, vague, own, np.maximum(own, ideal), prediction)

    def confirmed(self) -> "Confirmation":
        """Judges the last trial's settings on all the data, that trial's included."""
        task, verdict, found, settings = self.task, self._verdict(), self.measurements[-1], self.trials[-1].settings
        assert found
        signoff = verdict.cost.signoff
        prediction = signoff.prediction(task.names, settings, verdict.costs(settings))
        if complaint := signoff.complaint(settings, task.names):
            return Confirmation(None, f"On the settings last tried, {complaint}. {TOO_NOISY}", prediction)
        if found.surprise > 3 * found.spread + 0.1:
            text = f"The confirmation cost {found.cost:.2f} where the model expects {found.expected:.2f}"
            return Confirmation(None, f"{text}, so the model cannot be trusted. Check the valve.", prediction)
        if not (benefit := verdict.benefit(settings, SURELY)):
            return Confirmation(
                None, f"The confirmation showed no gain beyond the load's luck. {TOO_NOISY}", prediction
            )
        if not (route := task.verifier(self.estimate, self.home, signoff).route_to(settings)):
            text = "The settings last tried cannot be certified on the final model."
            return Confirmation(None, f"{text} Check tuning.margin. {TOO_NOISY}", prediction)
        spread = max(2 * found.spread * found.cost, 0.01)
        text = (
            f"Measured on the test's moves: {found.cost:.2f} ± {spread:.2f} times the old settings' cost under "
            f"the same load, where the model expects {found.expected:.2f}. Predicted for single steps: {benefit}."
        )
        return Confirmation(route, " ".join([text, *verdict.at_range_limits(settings)]), prediction)

    def sure_benefit(self, settings: Settings) -> str | None:
        """What the settings bring over the model's whole uncertainty, in words; None if that is too little."""
        return self._verdict().benefit(settings, SURELY)

    def _way_out(self, ideal: Settings) -> str:
        for i, name in enumerate(self.task.names):
            # A box that starts at ki = 0 has a pole on the edge of stability.
            if ideal.ki[i].any() and not self.home.ki[i].any():
                return f"{name} has no integral action: give it a little by hand, or set its ki_range to [0, 0]."
        return "Check tuning.margin and the gains' ranges."

    def _cost(self) -> Cost:
        task = self.task
        signoff, pooled = task.signoff(self.estimate, self.home), task.normalise == "pooled"
        return Cost(signoff, task.setup, task.objective, task.weighted, pooled, task.upsets, task.upset_share)

    def _verdict(self) -> Verdict:
        space = Space(self.task.limits, self.home)
        measured = [(t.settings, found) for t, found in zip(self.trials, self.measurements, strict=True) if found]
        return Verdict(self._cost(), Gaps(space, self.home, [*self.inherited, *measured]), space, self.task.names)


@dataclass(frozen=True)
class NextStep:
    suggestion: Suggestion
    obstacle: str | None
    """Why no trial is called for."""
    hopeful: bool
    """Whether more data could change that."""
    vague: bool
    """Whether the model is too uncertain to rule out a gain that it does not show."""
    bandwidths: Floats
    wanted_bandwidths: Floats
    """The ideal's, where they are higher: only moves that quick can remove the doubt that bars it."""
    prediction: Prediction


@dataclass(frozen=True)
class Confirmation:
    route: Route | None
    words: str
    prediction: Prediction
