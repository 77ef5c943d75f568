"""Bayesian optimisation with an identified model as its prior, inside limits and a trust region of certified settings.

A test on the running settings gives the model. Each trial repeats the test on new settings, which measures them and
sharpens the model where they work. The last trial confirms the proposal.
"""

import numpy as np

from gateway.methods.earlier import OUT_OF_TIME, check_time, in_words
from gateway.methods.guided.excitation import Excitation, random_test
from gateway.methods.guided.inheritance import Inheritance
from gateway.methods.guided.knowledge import Confirmation, Knowledge, NextStep
from gateway.methods.planned_moves import PlannedMoves, Situation, with_relay_tests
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
from gateway.methods.shared.loop_closing import Closed, close_loops
from gateway.methods.task import TuningTask
from gateway.methods.trials import Trial, metrics_entry, trial_entry
from gateway.tuning.aim import MOST_MS
from gateway.tuning.arrays import Floats
from gateway.tuning.identify.estimate import Estimate, IdentificationError
from gateway.tuning.prediction import Prediction
from gateway.tuning.route import Route
from gateway.tuning.search.trials import TrialRun
from gateway.tuning.trace import Trace

CLOSE_ENOUGH = 0.08
"""The search ends once a perfect model would lower the cost by less than this share, or a trial has added less."""
FAR_SHORT, PATIENT_TRIALS = 0.5, 5
"""While doubt alone keeps the log cost this far above a perfect model's, so many trials may add nothing."""
CALMER = 0.9
"""An Ms that may be above 2 is worth another confirmation, if the model now offers this share of it."""
MOST_CONFIRMATIONS = MOST_PROBES = 3
RECOVERY_HOLDS = 3.5
"""After a trip."""
TELLING = 0.5
"""The check of earlier data goes on until it would show this change in gain, or is as long as a first test."""


def moves_of_guided(situation: Situation) -> PlannedMoves:
    if not situation.experiment.steps:
        raise MethodError("this method needs a setpoint_step or a load_step on some loop")
    test, trials = random_test(situation.hold, situation.sample, len(situation.names)), situation.budget - 1
    expected = test.least_time + situation.hold + min(trials, 3) * test.trial_time
    longest = test.most_time + trials * test.trial_time + (1 + RECOVERY_HOLDS * min(trials, 2)) * situation.hold
    moves = PlannedMoves(expected, longest, situation.experiment.steps, experiments=situation.budget, test=test)
    return with_relay_tests(moves, [i for i, auto in enumerate(situation.auto) if not auto], situation.hold)


def run_guided(task: TuningTask) -> Procedure[Findings]:
    closed = yield from close_loops(task, [loop for loop, auto in enumerate(task.auto) if not auto])
    if not task.limits.free_parameters():
        return Findings(closed.actions, reason="Every gain's range is a single value, so there is nothing to tune.")
    return (yield from GuidedSearch(task, closed).run())


class GuidedSearch:
    def __init__(self, task: TuningTask, closed: Closed) -> None:
        self._task, self._closed, self._excitation = task, closed, Excitation(task)
        self._test, self._trials = self._excitation.test, [TrialRun(closed.settings, None, "baseline")]
        self._known: Knowledge | None = None
        self._tested = 0.0
        """The plant time of the test on the running settings."""
        self._fitted_from, self._computing = 0, 0.0
        """Where the last fit began, and the plant time that the last fit and search took."""
        self._earlier, self._out_of_time = task.earlier, False
        """The earlier sessions, until their data is set aside."""
        self._inheritance: Inheritance | None = None
        self._noticeable = np.inf
        """The least change in gain since then that would have shown."""

    @property
    def estimate(self) -> Estimate:
        assert self._known
        return self._known.estimate

    def run(self) -> Procedure[Findings]:
        step = yield from self._identify()
        reason, merit = step.obstacle, np.inf
        if self._inheritance:
            power = f"would have shown a change in gain of {self._noticeable:.0%}"
            power = power if self._noticeable < 1 else "could have missed even a doubled gain"
            yield Announce(note=f"It builds on the data of {self._sessions()}. A short test agreed, and {power}.")
        while not step.obstacle or (yield from self._worth_probing(step)):
            found, left = step.suggestion, (yield from self._experiments_left())
            confirmations = sum(trial.purpose == "confirmation" for trial in self._trials)
            if left < 1 or confirmations >= MOST_CONFIRMATIONS:
                short = "budget" if len(self._trials) >= self._task.budget else "max_time"
                self._out_of_time = left < 1 and short == "max_time"
                reason = reason or f"Better settings were found, but could not be tried. Raise tuning.{short}."
                break
            # A session that takes over has been broken off once, so it spends no trial that promises little.
            done = (len(self._trials) > 1 or bool(self._inheritance)) and not self._still_learning(step, merit)
            last = left == 1 or done
            self._out_of_time = last and not done and len(self._trials) + 1 < self._task.budget
            assert found.route
            purpose, bandwidths = ("confirmation", step.bandwidths) if last else ("search", step.wanted_bandwidths)
            trial = yield from self._trial(found.route, purpose, bandwidths)
            if self._earlier:
                yield from self._check_earlier((yield from observe()))
            known, merit = (yield from self._learn()), found.merit
            if trial.tripped:
                reason = f"A guard stopped trial {len(self._trials)}: {trial.tripped}"
            elif last:
                confirmation = yield from compute(known.confirmed)
                may_retry = confirmations + 1 < MOST_CONFIRMATIONS
                if confirmation.route and not (may_retry and (yield from self._could_be_calmer(confirmation))):
                    yield Announce(note=confirmation.words)
                    return (yield from self._findings(confirmation.route, None, confirmation.prediction))
                reason = None if confirmation.route else confirmation.words
            step = yield from self._step_after_trial()
        tripped = [f"A guard stopped trial {k}: {t.tripped}" for k, t in enumerate(self._trials, 1) if t.tripped]
        reasons = dict.fromkeys(each.rstrip(".") + "." for each in (*tripped[-1:], step.obstacle or reason) if each)
        return (yield from self._findings(None, " ".join(reasons), step.prediction))

    def _still_learning(self, step: NextStep, last_merit: float) -> bool:
        found = step.suggestion
        shortfall = found.merit - found.ideal_merit
        if step.obstacle or (shortfall > FAR_SHORT and len(self._trials) <= PATIENT_TRIALS):
            return True
        return (found.hemmed_in or shortfall > CLOSE_ENOUGH) and last_merit - found.merit > CLOSE_ENOUGH / 2

    def _could_be_calmer(self, confirmation: Confirmation) -> Procedure[bool]:
        """A ringing loop keeps its limit by being no worse than it was, but deserves an Ms below 2 all the same."""
        confirmed = [loop.ms.after for loop in confirmation.prediction.loops]
        doubtful = {i: ms.value for i, ms in enumerate(confirmed) if ms and ms.high > MOST_MS}
        if not (doubtful and self._task.aim.limited and (yield from self._experiments_left()) > 1):
            return False
        step = yield from self._next_step()
        offered = [loop.ms.after for loop in step.prediction.loops]
        return not step.obstacle and any(ms and ms.value < CALMER * doubtful.get(i, 0) for i, ms in enumerate(offered))

    def _step_after_trial(self) -> Procedure[NextStep]:
        """Where doubt bars every further trial, the test on the running settings goes on."""
        step, duration = (yield from self._next_step()), self._test.least_time / 2
        while step.hopeful and not step.suggestion.route and self._may_test(duration):
            if (yield from self._experiments_left()) < 3:
                break
            yield from self._test_running(duration, step.wanted_bandwidths)
            if self._earlier:
                yield from self._check_earlier((yield from observe()))
            yield from self._learn()
            step = yield from self._next_step()
        return step

    def _may_test(self, duration: float) -> bool:
        return self._tested + duration <= self._test.most_time * 1.001

    def _test_running(self, duration: float, bandwidths: Floats | None) -> Procedure[None]:
        yield Announce("test on the running settings", trials=self._entries())
        yield from self._excitation.run(self._closed.settings, duration, "baseline", bandwidths)
        self._tested += duration

    def _worth_probing(self, step: NextStep) -> Procedure[bool]:
        """Whether to try certified settings that promise little, for what they would teach about better ones."""
        early = len(self._trials) <= MOST_PROBES and (yield from self._experiments_left()) > 1
        return early and step.hopeful and step.suggestion.route is not None

    def _identify(self) -> Procedure[NextStep]:
        """Tests the running settings until the model can decide between a trial and leaving them alone."""
        task, test, home = self._task, self._test, self._closed.settings
        start = len((yield from observe())) - 1
        check, inherited = check_time(task.hold, task.sample), sum(each.tested for each in self._earlier)
        duration = min(max(test.least_time - inherited, check), (task.deadline - start * task.sample) / 2)
        bandwidths = None
        while True:
            yield from self._test_running(duration, bandwidths)
            trace, duration = (yield from observe()), test.least_time / 2
            metrics = task.objective.measure(trace[start:], home)
            self._trials[0] = TrialRun(home, metrics, "baseline", (start, len(trace)))
            spare = task.deadline - len(trace) * task.sample - 2 * test.trial_time - 3 * self._computing
            allowed = self._may_test(duration)
            more = allowed and duration < spare
            if self._earlier:
                yield from self._check_earlier(trace)
                # Data that is set aside, or not yet borne out, spares nothing of the first test.
                if self._noticeable > TELLING and (owed := min(test.least_time - self._tested, spare)) >= check / 2:
                    duration = min(check, owed) if self._earlier else owed
                    continue
            try:
                yield from self._learn()
            except IdentificationError:
                if more:
                    continue
                raise
            step = yield from self._next_step()
            wanted = bool(step.obstacle) and (step.hopeful or step.vague)
            if not (more and wanted):
                self._out_of_time = wanted and allowed
                return step
            bandwidths = step.bandwidths

    def _trial(self, route: Route, purpose: str, bandwidths: Floats) -> Procedure[TrialRun]:
        task, duration = self._task, self._test.trial_time
        if route.uncertified_start and len(self._trials) == 1:
            yield Announce(note="The running settings cannot be certified; trials move to settings that can.")
        self._trials.append(TrialRun(route.target, None, purpose))
        phase = f"experiment {len(self._trials)} of at most {task.budget}: {purpose}"
        yield Announce(phase, time_left=duration * (2 if purpose == "search" else 1), trials=self._entries())
        home, start, tripped = (yield Mark()), len((yield from observe())) - 1, None
        try:
            yield Tune(route)
            start = len((yield from observe())) - 1
            yield from self._excitation.run(route.target, duration, purpose, bandwidths)
            stop = len((yield from observe()))
            yield Unwind(home)
        except TrialTrippedError as trip:
            stop, tripped = len((yield from observe())), str(trip)
        self._trials[-1] = TrialRun(route.target, None, purpose, (start, stop), tripped)
        return self._trials[-1]

    def _check_earlier(self, trace: Trace) -> Procedure[None]:
        """Before every fit, so that the model owes nothing to data that this session's own contradicts."""
        yield Announce("checking the earlier data", trials=self._entries())
        try:
            inheritance = self._inheritance or (yield from compute(Inheritance.of, self._task, self._closed.settings))
        except IdentificationError:
            yield from self._set_aside("no model fits it")
            return
        found = yield from compute(inheritance.agreement, trace)
        self._inheritance, self._noticeable = inheritance, float(found.noticeable.max())
        if not found.holds:
            name = self._task.names[int(np.argmax(found.misfits))]
            yield from self._set_aside(f"{name} no longer responds as it did then")

    def _set_aside(self, why: str) -> Procedure[None]:
        yield Announce(note=f"The data of {self._sessions()} was set aside: {why}.", set_aside=True)
        self._earlier, self._inheritance, self._known, self._noticeable = (), None, None, np.inf

    def _sessions(self) -> str:
        return in_words([each.id for each in self._earlier])

    def _learn(self) -> Procedure[Knowledge]:
        yield Announce("identifying the plant", trials=self._entries())
        trace, last = (yield from observe()), self._known.estimate if self._known else None
        try:
            self._known = yield from compute(Knowledge.of, self._task, trace, self._trials, last, self._inheritance)
        except IdentificationError:
            if not self._inheritance:
                raise
            yield from self._set_aside("no model fits both it and this session's")
            return (yield from self._learn())
        self._fitted_from = len(trace)
        return self._known

    def _next_step(self) -> Procedure[NextStep]:
        assert self._known
        yield Announce("choosing the next settings", trials=self._entries())
        step = yield from compute(self._known.next_step)
        self._computing = (len((yield from observe())) - self._fitted_from) * self._task.sample
        return step

    def _experiments_left(self) -> Procedure[int]:
        """Within both the budget and the deadline."""
        task = self._task
        left = task.deadline - len((yield from observe())) * task.sample
        return min(task.budget - len(self._trials), int(left / (1.05 * self._test.trial_time + 2 * self._computing)))

    def _findings(self, route: Route | None, reason: str | None, prediction: Prediction) -> Procedure[Findings]:
        assert self._known
        yield Announce(trials=self._entries())
        findings = yield from findings_of(self._task, self._closed, self.estimate, route, reason, prediction)
        if self._out_of_time:
            findings.evidence[OUT_OF_TIME] = True
        confirmations = [
            found
            for t, found in zip(self._trials, self._known.measurements, strict=True)
            if t.purpose == "confirmation"
        ]
        if confirmations and (last := confirmations[-1]):
            findings.evidence["replayed"] = pv_curves(last.replayed_pv, self._task.sample)
        return findings

    def _entries(self) -> list[Trial]:
        entries = [trial_entry(trial) for trial in self._trials]
        entries[0].cost = None if self._trials[0].metrics is None else 1.0
        for entry, found in zip(entries, self._known.measurements if self._known else (), strict=False):
            if found:
                entry.metrics, entry.replayed = metrics_entry(found.metrics), metrics_entry(found.replayed)
                entry.cost, entry.cost_spread, entry.expected_cost = found.cost, found.spread, found.expected
        return self._closed.entries() + entries
