"""The things that hold a unit: an experiment, writing or rolling back a proposal, and recovery after a crash."""

import asyncio
import sqlite3
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, replace

import structlog

from gateway.engine.documents import VERSION, Progress, SettingsTable, StoredSession, TagChange, Unrestored
from gateway.engine.planning.drafting import site_digest
from gateway.engine.planning.earlier import earlier_sessions
from gateway.engine.planning.plausibility import beyond_limits
from gateway.engine.planning.stored_model import with_candidate
from gateway.engine.planning.task import task_for
from gateway.engine.running.preflight import preflight
from gateway.engine.running.runner import Runner
from gateway.engine.running.sampling import GuardedSampler
from gateway.engine.running.workers import Worker
from gateway.engine.states import AFTER_UNDO, State
from gateway.engine.writing.decision import Decision, Doubt
from gateway.engine.writing.easing import Easing
from gateway.engine.writing.handshake import Handshake
from gateway.engine.writing.journal import Journal
from gateway.engine.writing.ledger import Change, Ledger
from gateway.engine.writing.restore import LONGEST_RETRY, restore, return_setpoints
from gateway.engine.writing.writer import Grant, Writer
from gateway.errors import AbortError, RefusedError, TripError
from gateway.links.port import LinkError
from gateway.links.unit_io import UnitIO
from gateway.methods.earlier import EarlierSession, in_words
from gateway.methods.registry import method_for
from gateway.methods.requests import Announce, MethodError, TrialTrippedError, Tune
from gateway.store.accounts import GATEWAY
from gateway.store.database import stamp
from gateway.tuning.identify.estimate import IdentificationError
from gateway.tuning.settings import Box, Settings

STALE_GRACE = 3.0
"""Seconds by which a sample may be overdue before its session's data counts as stale."""
log = structlog.get_logger()


class Job:
    """However its work ends, what is left in the ledger is undone before the session comes to rest.

    By itself it does no work, which is what recovery needs.
    """

    def __init__(self, unit_io: UnitIO, journal: Journal, grant: Grant | None = None) -> None:
        self.unit_io, self.journal = unit_io, journal
        self.writer = Writer(unit_io, journal, grant)
        self.handshake = Handshake(self.writer)
        self.stop = asyncio.Event()
        self.stop_reason = "the session was stopped"
        self.alarm: str | None = None
        """Why restore keeps failing."""
        self.phase = "starting"
        self.stoppable = False

    def progress(self) -> Progress:
        return Progress(phase=self.phase, alarm=self.alarm)

    async def run(self) -> None:
        ending = None
        try:
            ending = await self._work()
        except (AbortError, RefusedError, MethodError, TrialTrippedError, IdentificationError, LinkError) as error:
            cause = getattr(error, "cause", "plan")
            self._give_up(cause, self.stop_reason if cause == "stop" else str(error), isinstance(error, TripError))
        except Exception as error:
            log.exception("session_failed", session=self.journal.id)
            self._give_up("error", f"internal error: {error!r}")
        self.phase = "restoring"
        self._before_restore()
        self._report(await restore(self.writer, self.handshake, self._raise_alarm, self._wait_for_late_writes))
        await self._come_to_rest(ending or AFTER_UNDO[self.journal.state])

    async def _work(self) -> State:
        """Returns the state to end in."""
        raise AbortError("restart", "the gateway stopped during the session")

    def _before_restore(self) -> None:
        pass

    def _give_up(self, cause: str, message: str, tripped: bool = False) -> None:
        self.journal.result.cause, self.journal.result.reason = cause, message
        self.journal.note(GATEWAY, "guard_tripped" if tripped else "aborted", cause=cause, message=message)

    def _raise_alarm(self, reason: str | None) -> None:
        self.alarm = reason

    def _wait_for_late_writes(self) -> None:
        self.phase = "restoring: waiting until no write can land any more"

    def _report(self, left: Decision) -> None:
        """What could not be told from an operator's change stays an alarm until someone acknowledges it."""
        journal, written = self.journal, self.journal.ledger.written()
        journal.result.left_alone = sorted(left.left_alone)
        doubts, was = list(left.doubts), journal.ledger.was()
        if journal.plan.meaning is None and journal.plan.site_digest != site_digest(self.unit_io):
            # Such a plan cannot show an edited scale, under which our own values would pass for an operator's.
            why = "the site file has changed since, and the tag may now mean something else"
            doubts += [
                Doubt(signal, was[signal], value, why)
                for signal, value in journal.ledger.theirs.items()
                if signal in was
            ]
        for doubt in doubts:
            entry = doubt._asdict() | {"tag": self.unit_io.address(doubt.signal), "written": written.get(doubt.signal)}
            journal.result.unresolved = [*journal.result.unresolved, Unrestored(**entry)]
            journal.note(GATEWAY, "restore_unclear", **entry)
            log.critical("restore_unclear", unit=journal.unit, session=journal.id, **entry)

    async def _come_to_rest(self, state: State) -> None:
        self.journal.ledger = Ledger()
        while True:
            try:
                if self.journal.state == State.RUNNING and state != State.ABORTED:
                    self.journal.move(State.RESTORING)
                self.journal.move(state)
                return
            except sqlite3.Error as error:
                log.critical("store_failed", session=self.journal.id, cause=str(error))
                self.phase = f"restored; waiting for the store, which cannot be written: {error}"
                await asyncio.sleep(LONGEST_RETRY / 5)


class ExperimentJob(Job):
    def __init__(self, unit_io: UnitIO, journal: Journal, grant: Grant, workers: Callable[[], Worker]) -> None:
        super().__init__(unit_io, journal, grant)
        self.sampler = GuardedSampler(self.writer, self.stop)
        self.stoppable, self._workers, self._started = True, workers, time.monotonic()
        self._expected_end = journal.plan.expected_time

    @property
    def plant_time(self) -> float:
        return self.sampler.count * self.unit_io.unit.sample

    def progress(self) -> Progress:
        elapsed = self.plant_time
        left = max(self._expected_end - elapsed, 0.0)
        measured_pace = (time.monotonic() - self._started) / elapsed if elapsed else None
        pace = measured_pace if self.unit_io.unit.paced else self.unit_io.seconds
        age, period = time.monotonic() - self.sampler.read_at, self.unit_io.unit.sample * self.unit_io.seconds
        return Progress(
            **super().progress().to_json(),
            stale=age if age > STALE_GRACE + (0 if self.unit_io.unit.paced else 2 * period) else None,
            plant_time=elapsed,
            time_left=left,
            seconds_left=pace and left * pace,
            missed_samples=self.sampler.missed,
        )

    async def _work(self) -> State:
        journal, result = self.journal, self.journal.result
        result.version, result.started_at = VERSION, stamp()
        worker = self._workers()
        try:
            self.phase = "preflight"
            found = await preflight(self.writer, self.sampler, self.handshake)
            result.noise, result.link_delay, result.notes = found.noise.tolist(), found.link_delay, found.notes
            task = task_for(self.unit_io, journal.plan, found.rest, found.noise, found.link_delay, self._tripped())
            task = replace(with_candidate(task, journal.plan, journal.store), earlier=self._earlier())
            runner = Runner(self.writer, self.sampler, worker, found.rest, self._announce)
            findings = await runner.run(method_for(journal.plan.method, cascade=bool(task.cascade)).run(task))
            changes = await runner.changes_for(findings.proposal)
            result.notes += runner.form_notes()
        finally:
            worker.close()
        routes = [action.route for action in findings.proposal if isinstance(action, Tune)]
        certificates = [each.to_json() for route in routes for each in route.certificates]
        journal.store.sessions.save_document(journal.id, "evidence", findings.evidence)
        journal.store.sessions.save_document(journal.id, "certificates", certificates)
        result.prediction = findings.prediction
        if not changes:
            result.reason = findings.reason
            if advice := findings.advice:
                result.advice = advice.minding_valves(dict(zip(task.names, self.unit_io.health, strict=True)))
                result.reason = result.reason if result.advice is advice else result.advice.words
                result.prediction = result.advice.prediction
            return State.UNCHANGED
        result.proposed_at = stamp()
        result.proposal = SettingsTable.of(routes[-1].target)
        result.changes = [TagChange(**asdict(change)) for change in changes]
        result.notes += self._mode_notes(changes)
        return State.PROPOSED

    def _mode_notes(self, changes: list[Change]) -> list[str]:
        unit_io, written = self.unit_io, {(change.signal, change.new) for change in changes}
        return [
            f"Accepting or rolling back holds {loop.name} in manual while its settings are written"
            + (", and then writes its setpoint back." if loop.setpoint_tracking else ".")
            for i, loop in enumerate(unit_io.unit.loops)
            if (unit_io.mode[i], unit_io.mode_code(i, auto=False)) in written
        ]

    def _earlier(self) -> tuple[EarlierSession, ...]:
        planned = self.journal.plan.builds_on
        found = earlier_sessions(self.journal.store, planned, self.unit_io.unit.hold)
        if gone := sorted(set(planned) - {each.id for each in found}):
            self._announce(Announce(note=f"The data of {in_words(gone)} has been pruned since the plan was made."))
        return found

    def _tripped(self) -> tuple[Settings, ...]:
        """Trials that a guard stopped in earlier sessions on this same unit description."""
        earlier = self.journal.store.sessions.find(unit=self.journal.unit, limit=20)
        return tuple(
            trial.settings.settings()
            for record in map(StoredSession.of, earlier)
            if record.plan.site_digest == self.journal.plan.site_digest
            for trial in record.result.trials
            if trial.tripped and trial.purpose != "baseline"
        )

    def _announce(self, news: Announce) -> None:
        result = self.journal.result
        self.phase = news.phase or self.phase
        if news.time_left is not None:
            self._expected_end = self.plant_time + news.time_left
        if news.trials is not None:
            result.trials = news.trials
        if news.set_aside:
            result.set_aside = True
        if news.note:
            result.notes = [*result.notes, news.note]
        result.plant_time = self.plant_time
        self.journal.save()
        log.info("progress", session=self.journal.id, phase=self.phase, note=news.note)

    def _give_up(self, cause: str, message: str, tripped: bool = False) -> None:
        trials = self.journal.result.trials
        if tripped and trials and trials[-1].cost is None:
            trials[-1].tripped = trials[-1].tripped or message
        super()._give_up(cause, message, tripped)

    def _before_restore(self) -> None:
        self.journal.result.plant_time = self.plant_time
        if not self.journal.store.audit.failing:
            with suppress(sqlite3.Error):
                self.journal.move(State.RESTORING)

    async def _come_to_rest(self, state: State) -> None:
        self.sampler.save()
        await super()._come_to_rest(state)


class ChangeJob(Job):
    """Writes a proposal, or its reverse. It is all or nothing."""

    def __init__(self, unit_io: UnitIO, journal: Journal, grant: Grant, changes: list[Change], goal: State) -> None:
        super().__init__(unit_io, journal, grant)
        self._changes, self._goal = changes, goal
        # Stopping a rollback would write the unwanted settings again.
        self.stoppable = goal == State.APPLIED
        self._needed = unit_io.needed_to_change(forwards=goal == State.APPLIED)

    async def _work(self) -> State:
        writer, ledger, self.phase = self.writer, self.journal.ledger, "writing"
        await writer.start_clock()
        values = await self.unit_io.snapshot(self._needed)
        ledger.known = {signal: values[signal] for signal in self.unit_io.still(values)}
        ledger.known |= {change.signal: change.old for change in reversed(self._changes)}
        ledger.tracked = {signal: values[signal] for signal in self.unit_io.tracked_setpoints(values)}
        await self.handshake.claim()
        await self._confirm()
        certificates = self.journal.store.sessions.document(self.journal.id, "certificates") or ()
        boxes = [Box.from_json(each["box"]) for each in certificates]
        writes = [(change.signal, change.new) for change in self._changes]
        await Easing(writer, self._pause).forwards(writes, boxes, self._write)
        while ledger.open:
            await writer.clock.wait_scan()
            await self._confirm()
        # Were the watchdog still armed when the change counts as made, a crash would undo it unrecorded.
        await self.handshake.release()
        await self._confirm()
        ledger.changes.clear()
        self.journal.result.cause = self.journal.result.reason = None
        return self._goal

    async def _write(self, signal: str, value: float) -> None:
        await self._confirm()
        await self.writer.change(signal, value)
        await return_setpoints(self.writer)

    async def _pause(self) -> None:
        """Between steps, which can go on for many holds."""
        if self.stoppable and self.stop.is_set():
            raise AbortError("stop", self.stop_reason)
        await self.writer.clock.wait_scan()
        await self._confirm()
        if self._goal == State.APPLIED and (upset := beyond_limits(self.unit_io, self.writer.readings.values)):
            raise AbortError(
                "limit", f"the unit is upset: {'; '.join(upset)}; accept when it is back within its limits"
            )

    async def _confirm(self) -> None:
        readings = self.writer.readings
        await readings.look()
        readings.check()
        if bad := [f"{signal}: {why}" for signal, why in readings.problems.items() if signal in self._needed]:
            raise AbortError("signal", "; ".join(bad))
