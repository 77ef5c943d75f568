"""Ali's on-line adaptation: gains change while the loops run, to keep predicted responses inside envelopes."""

from math import isclose
from typing import Any

import numpy as np

from gateway.methods.adapt.envelopes import Envelope, Specification
from gateway.methods.adapt.forecast import Forecast, predict
from gateway.methods.adapt.moves import Schedule
from gateway.methods.adapt.options import AdaptOptions
from gateway.methods.adapt.step import adaptable, adapted, checked_route
from gateway.methods.requests import (
    Announce,
    Findings,
    Mark,
    MethodError,
    Move,
    Procedure,
    TrialTrippedError,
    Tune,
    Unwind,
    compute,
    observe,
)
from gateway.methods.shared.evidence import findings_of
from gateway.methods.shared.loop_closing import Closed
from gateway.methods.shared.step_experiment import settle
from gateway.methods.shared.trial_series import TrialSeries, refusal
from gateway.methods.task import STAGGER_HOLDS, TuningTask
from gateway.methods.trials import Trial, settings_entry
from gateway.tuning.arrays import Floats
from gateway.tuning.control_law import acts_as_stated
from gateway.tuning.identify.estimate import Estimate
from gateway.tuning.robust.margins import disk_margin
from gateway.tuning.robust.poles import stable_poles
from gateway.tuning.route import UNCERTIFIABLE, Route
from gateway.tuning.settings import Settings
from gateway.tuning.trace import Trace

LOOKS_PER_HORIZON = 5


def run_adapt(task: TuningTask) -> Procedure[Findings]:
    baseline = settings_entry(task.running, "baseline")
    if task.model:
        estimate = Estimate(task.model.delayed(task.link_delay))
    else:
        series = yield from TrialSeries.start(task)
        estimate = series.estimate
        baseline.samples = series.trials[0].samples
    try:
        stable_poles(estimate.model)
    except ValueError as error:
        raise MethodError(str(error)) from error
    margin = yield from compute(disk_margin, estimate.model, task.running)
    if margin < UNCERTIFIABLE:
        yield Announce(note="The running settings cannot be certified; the first change moves to settings that can.")
    elif margin < task.margin:
        yield Announce(note=f"The running settings have a margin of only {margin:.2f}; the first change restores it.")
    adaptation = Adaptation(task, estimate, baseline)
    try:
        return (yield from adaptation.run())
    except TrialTrippedError as trip:
        adaptation.trials[-1].tripped = str(trip)
        return (yield from adaptation.findings(None, f"A guard stopped the adaptation: {trip}."))


class Adaptation:
    """`settings` are those in force or, in advisory mode, those that would be."""

    def __init__(self, task: TuningTask, estimate: Estimate, baseline: Trial) -> None:
        self.task, self.estimate, self.settings, self.trials = task, estimate, task.running, [baseline]
        self.options: AdaptOptions = task.options or AdaptOptions()
        self.schedule = Schedule.of(self.options, task.experiment, task.hold)
        self.specification = _specification(task, self.options)
        self.parameters = adaptable(task.limits, task.running)
        horizon = max(task.samples(self.options.horizon or task.hold / 6), 1)
        dead_time = max((element.delay for _, _, element in estimate.model.entries()), default=0.0)
        # The controller has already acted on the latest sample, so new gains act one sample later.
        self.ahead, self.stride = horizon + task.samples(dead_time) + 1, max(horizon // LOOKS_PER_HORIZON, 1)
        self.interval = int(np.ceil(self.schedule.write_interval / task.sample - 1e-9))
        self.envelopes: list[Envelope] = []
        self.changes: list[dict[str, Any]] = []
        self._disturbance: Floats | None = None
        """As it stood when the window opened, or when the last envelope ran out."""
        self._next_change = 0
        waived = self.options.advisory or self.options.trust_form
        self._unproved = set() if waived else set(range(len(task.names)))
        """Loops that have not yet been seen to act as the site file says. Their gains stay as they are."""

    def run(self) -> Procedure[Findings]:
        task = self.task
        yield Announce("watching the loops", time_left=self.schedule.window, trials=self.trials)
        marks = yield from self._window()
        if self.options.advisory:
            advice = f"it would have set {_in_words(self.settings, task.names)}" if self.changes else "no change"
            return (yield from self.findings(None, f"Advisory, so nothing was written: {advice}."))
        yield Announce("confirming the last settings", time_left=task.hold)
        trace = yield from observe(task.samples(task.hold) if self.changes else 0)
        settled = np.abs(trace.error[-task.samples(task.hold / 3) :]).mean(axis=0) < self.specification.threshold
        if self.changes:
            self.trials[-1].samples = (self.changes[-1]["sample"], len(trace))
        for mark in reversed(marks):
            yield Unwind(mark)
            yield from observe(task.samples(STAGGER_HOLDS * task.hold))
        if marks:
            yield from settle(task)
        if self.envelopes and self._unproved:
            names = ", ".join(task.names[loop] for loop in sorted(self._unproved))
            yield Announce(note=f"Not adapted, since too little moved to check the site file's form: {names}.")
        if not self.changes:
            reason = "No certified change was called for." if self.envelopes else "No loop left its threshold."
            return (yield from self.findings(None, reason))
        if not settled.all():
            return (yield from self.findings(None, f"{task.names[settled.argmin()]} did not settle on the new gains."))
        verifier = task.verifier_within_limits(self.estimate, task.running)
        if (route := (yield from compute(verifier.route_to, self.settings))) is None:
            return (yield from self.findings(None, (yield from compute(refusal, verifier, self.settings, task.names))))
        return (yield from self.findings(route, "Every loop settled within its threshold on the adapted settings."))

    def findings(self, route: Route | None, verdict: str) -> Procedure[Findings]:
        task = self.task
        yield Announce(trials=self.trials, note=verdict if route else None)
        found = yield from findings_of(task, Closed(task.running, {}, ()), self.estimate, route, verdict)
        found.evidence["adaptation"] = {
            "advisory": self.options.advisory,
            "triggers": [{"kind": each.kind, "sample": each.start} for each in self.envelopes],
            "changes": self.changes,
        }
        return found

    def _window(self) -> Procedure[list[int]]:
        """Returns a mark before each test step."""
        task, marks, steps = self.task, [], list(self.schedule.steps)
        trace = yield from observe()
        start, setpoints = len(trace), trace.sp[-1]
        end = start + task.samples(self.schedule.window)
        while len(trace) < end:
            yield from self._look(trace, trace.sp[-1] - setpoints, end)
            setpoints, trace = trace.sp[-1], (yield from observe())
            while steps and len(trace) >= start + task.samples(steps[0].at):
                step = steps.pop(0)
                marks.append((yield Mark()))
                yield Move(step.loop, step.kind, step.size)
            trace = yield from observe(self.stride)
        return marks

    def _look(self, trace: Trace, setpoint_changes: Floats, end: int) -> Procedure[None]:
        task, now, model = self.task, len(trace) - 1, self.estimate.model
        prediction = yield from compute(
            predict, model, trace, self.settings, self.parameters, task.point.op_limits, self.ahead
        )
        envelope = self._envelope(now, prediction, setpoint_changes)
        if envelope is None or now < self._next_change:
            return
        self._prove_forms(trace)
        wanted = adapted(
            self.settings,
            self.parameters,
            task.limits,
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
        route = yield from compute(checked_route, task.verifier(self.estimate, self.settings), wanted)
        if route is None or not all(isclose(route.target[each], self.settings[each], rel_tol=1e-6) for each in held):
            return
        # On the wall clock the window may have closed while the certificate was computed.
        if route.target not in task.tripped_before and len((yield from observe())) <= end:
            yield from self._change(route)

    def _prove_forms(self, trace: Trace) -> None:
        task = self.task
        self._unproved -= {
            loop
            for loop in self._unproved
            if acts_as_stated(trace, task.running, loop, task.point.op_limits[:, loop], task.hold)
        }

    def _envelope(self, now: int, prediction: Forecast, setpoint_changes: Floats) -> Envelope | None:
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


def _specification(task: TuningTask, options: AdaptOptions) -> Specification:
    # A fast cycle looks like noise to preflight, and must not hide behind the threshold.
    usual = np.clip(4 * task.noise, 0.1 * task.scales, task.scales)
    threshold = np.array([options.threshold.get(name, usual[i]) for i, name in enumerate(task.names)])
    peak = np.array([options.load_peak.get(name, 10 * threshold[i]) for i, name in enumerate(task.names)])
    span = task.samples(task.hold)
    return Specification(
        span, threshold, peak, task.scales, options.overshoot, options.servo_band, options.scale_limits
    )


def _in_words(settings: Settings, names: tuple[str, ...]) -> str:
    return "; ".join(
        f"{name} to kp = {settings.kp[i, i]:.4g}, ki = {settings.ki[i, i]:.4g}" for i, name in enumerate(names)
    )
