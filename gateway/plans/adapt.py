"""Ali's on-line adaptation: gains change while the loops run, to keep predicted responses inside envelopes."""

from math import isclose
from typing import Any

import numpy as np

from gateway.plans.adapt_options import AdaptOptions
from gateway.plans.adapt_outline import Schedule
from gateway.plans.brief import STAGGER_HOLDS, Brief
from gateway.plans.campaign import Campaign, refusal
from gateway.plans.closing import Closed
from gateway.plans.entries import settings_entry
from gateway.plans.evidence import findings_of
from gateway.plans.requests import (
    Announce,
    Findings,
    Mark,
    Move,
    PlanError,
    Procedure,
    TrialTrippedError,
    Tune,
    Unwind,
    compute,
    observe,
)
from gateway.plans.stepping import settle
from gateway.tuning.adapt.envelopes import Envelope, Specification
from gateway.tuning.adapt.prediction import Prediction, predict
from gateway.tuning.adapt.step import adaptable, adapted, checked_route
from gateway.tuning.arrays import Floats
from gateway.tuning.identify.estimate import Estimate
from gateway.tuning.law import acts_as_stated
from gateway.tuning.robust.margins import disk_margin
from gateway.tuning.robust.poles import stable_poles
from gateway.tuning.route import UNCERTIFIABLE, Route
from gateway.tuning.settings import Settings
from gateway.tuning.trace import Trace

LOOKS_PER_HORIZON = 5


def adapt_plan(brief: Brief) -> Procedure[Findings]:
    baseline = settings_entry(brief.running, "baseline")
    if brief.model:
        estimate = Estimate(brief.model.delayed(brief.link_delay))
    else:
        campaign = yield from Campaign.start(brief)
        estimate = campaign.estimate
        baseline["samples"] = list(campaign.trials[0].samples)
    try:
        stable_poles(estimate.model)
    except ValueError as error:
        raise PlanError(str(error)) from error
    margin = yield from compute(disk_margin, estimate.model, brief.running)
    if margin < UNCERTIFIABLE:
        yield Announce(note="The running settings cannot be certified; the first change moves to settings that can.")
    elif margin < brief.margin:
        yield Announce(note=f"The running settings have a margin of only {margin:.2f}; the first change restores it.")
    adaptation = Adaptation(brief, estimate, baseline)
    try:
        return (yield from adaptation.run())
    except TrialTrippedError as trip:
        adaptation.trials[-1]["tripped"] = str(trip)
        return (yield from adaptation.findings(None, f"A guard stopped the adaptation: {trip}."))


class Adaptation:
    """`settings` are those in force or, in advisory mode, those that would be."""

    def __init__(self, brief: Brief, estimate: Estimate, baseline: dict[str, Any]) -> None:
        self.brief, self.estimate, self.settings, self.trials = brief, estimate, brief.running, [baseline]
        self.options: AdaptOptions = brief.options or AdaptOptions()
        self.schedule = Schedule.of(self.options, brief.experiment, brief.hold)
        self.specification = _specification(brief, self.options)
        self.parameters = adaptable(brief.limits, brief.running)
        horizon = max(brief.samples(self.options.horizon or brief.hold / 6), 1)
        dead_time = max((element.delay for _, _, element in estimate.model.entries()), default=0.0)
        # The controller has already acted on the latest sample, so new gains act one sample later.
        self.ahead, self.stride = horizon + brief.samples(dead_time) + 1, max(horizon // LOOKS_PER_HORIZON, 1)
        self.interval = int(np.ceil(self.schedule.write_interval / brief.sample - 1e-9))
        self.envelopes: list[Envelope] = []
        self.changes: list[dict[str, Any]] = []
        self._disturbance: Floats | None = None
        """As it stood when the window opened, or when the last envelope ran out."""
        self._next_change = 0
        waived = self.options.advisory or self.options.trust_form
        self._unproved = set() if waived else set(range(len(brief.names)))
        """Loops that have not yet been seen to act as the site file says. Their gains stay as they are."""

    def run(self) -> Procedure[Findings]:
        brief = self.brief
        yield Announce("watching the loops", time_left=self.schedule.window, trials=self.trials)
        marks = yield from self._window()
        if self.options.advisory:
            advice = f"it would have set {_in_words(self.settings, brief.names)}" if self.changes else "no change"
            return (yield from self.findings(None, f"Advisory, so nothing was written: {advice}."))
        yield Announce("confirming the last settings", time_left=brief.hold)
        trace = yield from observe(brief.samples(brief.hold) if self.changes else 0)
        settled = np.abs(trace.error[-brief.samples(brief.hold / 3) :]).mean(axis=0) < self.specification.threshold
        if self.changes:
            self.trials[-1]["samples"] = [self.changes[-1]["sample"], len(trace)]
        for mark in reversed(marks):
            yield Unwind(mark)
            yield from observe(brief.samples(STAGGER_HOLDS * brief.hold))
        if marks:
            yield from settle(brief)
        if self.envelopes and self._unproved:
            names = ", ".join(brief.names[loop] for loop in sorted(self._unproved))
            yield Announce(note=f"Not adapted, since too little moved to check the site file's form: {names}.")
        if not self.changes:
            reason = "No certified change was called for." if self.envelopes else "No loop left its threshold."
            return (yield from self.findings(None, reason))
        if not settled.all():
            return (yield from self.findings(None, f"{brief.names[settled.argmin()]} did not settle on the new gains."))
        verifier = brief.verifier_within_limits(self.estimate, brief.running)
        if (route := (yield from compute(verifier.route_to, self.settings))) is None:
            return (yield from self.findings(None, (yield from compute(refusal, verifier, self.settings, brief.names))))
        return (yield from self.findings(route, "Every loop settled within its threshold on the adapted settings."))

    def findings(self, route: Route | None, verdict: str) -> Procedure[Findings]:
        brief = self.brief
        yield Announce(trials=self.trials, note=verdict if route else None)
        found = yield from findings_of(brief, Closed(brief.running, {}, ()), self.estimate, route, verdict)
        found.evidence["adaptation"] = {
            "advisory": self.options.advisory,
            "triggers": [{"kind": each.kind, "sample": each.start} for each in self.envelopes],
            "changes": self.changes,
        }
        return found

    def _window(self) -> Procedure[list[int]]:
        """Returns a mark before each test step."""
        brief, marks, steps = self.brief, [], list(self.schedule.steps)
        trace = yield from observe()
        start, setpoints = len(trace), trace.sp[-1]
        end = start + brief.samples(self.schedule.window)
        while len(trace) < end:
            yield from self._look(trace, trace.sp[-1] - setpoints, end)
            setpoints, trace = trace.sp[-1], (yield from observe())
            while steps and len(trace) >= start + brief.samples(steps[0].at):
                step = steps.pop(0)
                marks.append((yield Mark()))
                yield Move(step.loop, step.kind, step.size)
            trace = yield from observe(self.stride)
        return marks

    def _look(self, trace: Trace, setpoint_changes: Floats, end: int) -> Procedure[None]:
        brief, now, model = self.brief, len(trace) - 1, self.estimate.model
        prediction = yield from compute(
            predict, model, trace, self.settings, self.parameters, brief.point.op_limits, self.ahead
        )
        envelope = self._envelope(now, prediction, setpoint_changes)
        if envelope is None or now < self._next_change:
            return
        self._prove_forms(trace)
        wanted = adapted(
            self.settings,
            self.parameters,
            brief.limits,
            prediction,
            envelope.correction(now, prediction.deviation),
            self.specification.threshold,
            np.ptp(trace.pv[-self.interval - 1 :], axis=0),
            self.options.max_change,
        )
        held = [each for each in self.parameters if each.row in self._unproved]
        wanted = wanted.with_values((each, self.settings[each]) for each in held)
        if self.changes and wanted == self.settings:
            return
        route = yield from compute(checked_route, brief.verifier(self.estimate, self.settings), wanted)
        if route is None or not all(isclose(route.target[each], self.settings[each], rel_tol=1e-6) for each in held):
            return
        # On the wall clock the window may have closed while the certificate was computed.
        if route.target not in brief.tripped_before and len((yield from observe())) <= end:
            yield from self._change(route)

    def _prove_forms(self, trace: Trace) -> None:
        brief = self.brief
        self._unproved -= {
            loop
            for loop in self._unproved
            if acts_as_stated(trace, brief.running, loop, brief.point.op_limits[:, loop], brief.hold)
        }

    def _envelope(self, now: int, prediction: Prediction, setpoint_changes: Floats) -> Envelope | None:
        """The one in force, which a setpoint change or a deviation beyond a threshold may start now."""
        last = self.envelopes[-1] if self.envelopes else None
        active = last if last and now < last.end else None
        if self._disturbance is None or active:
            self._disturbance = prediction.disturbance
        if setpoint_changes.any():
            fresh: Envelope | None = self.specification.for_setpoints(now, setpoint_changes)
        elif active:
            return active
        else:
            fresh = self.specification.for_load(now, prediction.deviation, prediction.disturbance - self._disturbance)
        if fresh:
            self.envelopes.append(fresh)
        return fresh

    def _change(self, route: Route) -> Procedure[None]:
        self.settings = route.target
        if not self.options.advisory:
            self.trials.append(settings_entry(route.target, "adaptation"))
            yield Announce("adapting", trials=self.trials)
            yield Tune(route)
        now = len((yield from observe())) - 1
        self.changes.append({"sample": now, "settings": route.target.to_json()})
        self._next_change = now + self.interval


def _specification(brief: Brief, options: AdaptOptions) -> Specification:
    # A fast cycle looks like noise to preflight, and must not hide behind the threshold.
    usual = np.clip(4 * brief.noise, 0.1 * brief.scales, brief.scales)
    threshold = np.array([options.threshold.get(name, usual[i]) for i, name in enumerate(brief.names)])
    peak = np.array([options.load_peak.get(name, 10 * threshold[i]) for i, name in enumerate(brief.names)])
    span = brief.samples(brief.hold)
    return Specification(
        span, threshold, peak, brief.scales, options.overshoot, options.servo_band, options.scale_limits
    )


def _in_words(settings: Settings, names: tuple[str, ...]) -> str:
    return "; ".join(
        f"{name} to kp = {settings.kp[i, i]:.4g}, ki = {settings.ki[i, i]:.4g}" for i, name in enumerate(names)
    )
