"""The gateway as its users see it: plan, approve, stop, accept, reject, roll back, acknowledge."""

import asyncio
import hmac
import sqlite3
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

import structlog
from filelock import BaseFileLock

from gateway.engine.documents import VERSION, Plan, Progress, Session, StoredSession
from gateway.engine.meaning import changed_meaning, shared_tag, unrestored_tag
from gateway.engine.planning.drafting import Options, draft_plan, site_digest
from gateway.engine.planning.earlier import building_on_earlier
from gateway.engine.planning.obstacles import require_rights
from gateway.engine.retunings import catch_up_history, note_retuning
from gateway.engine.running.consulting import consult
from gateway.engine.running.jobs import ChangeJob, ExperimentJob, Job
from gateway.engine.running.workers import Worker
from gateway.engine.states import AFTER_UNDO, OUTCOMES, State
from gateway.engine.what_if import WhatIf
from gateway.engine.writing.acceptance import checked_changes
from gateway.engine.writing.alarms import Alarm, Alarms
from gateway.engine.writing.journal import Journal
from gateway.engine.writing.locks import lock_unit
from gateway.engine.writing.writer import Grant
from gateway.errors import NotFoundError, RefusedError
from gateway.links.channel import Channel
from gateway.links.port import Port
from gateway.links.unit_io import UnitIO
from gateway.monitor.monitor import Monitor
from gateway.site.schema import Site
from gateway.store.database import stamp
from gateway.store.sessions import SessionRecord
from gateway.store.store import Store

log = structlog.get_logger()


class Gateway:
    def __init__(
        self,
        site: Site,
        store: Store,
        ports: Mapping[str, Port],
        workers: Callable[[], Worker],
        locks: Path | None = None,
    ) -> None:
        """`ports` has one for each connection that a unit uses; `locks` is a folder that the host's gateways share."""
        self._locks = locks
        self.site, self.store, self._workers = site, store, workers
        self.channels = {name: Channel(name, port) for name, port in ports.items()}
        self.units = {unit.name: UnitIO(site, unit, self.channels[unit.connection]) for unit in site.units}
        self.jobs: dict[str, Job] = {}
        """By unit: at most one each."""
        self.monitor = Monitor(self.units, self.jobs, site.monitor.period, partial(consult, workers), store.audit)
        self.what_if = WhatIf(store, self.units, self.jobs, workers)
        self._tasks: dict[str, asyncio.Task[None]] = {}
        self._held: dict[str, list[BaseFileLock]] = {}
        self._closing, self._alarms = False, Alarms(store)

    def recover(self) -> None:
        """Starts to undo whatever an earlier process left on the plant. Call it before anything else."""
        for record in map(StoredSession.of, self.store.sessions.find(states=list(AFTER_UNDO))):
            journal = Journal(self.store, record)
            try:
                unit_io = self._same_unit(record)
                with self._locking(unit_io, record):
                    self._launch(Job(unit_io, journal))
            except RefusedError as error:
                self._alarms.strand(journal, str(error))
        catch_up_history(self.monitor.history, self.units, self.store, self._alarms.standing())

    def alarms(self) -> list[Alarm]:
        failing = [Alarm(unit, job.journal.id, job.alarm, False) for unit, job in self.jobs.items() if job.alarm]
        return failing + self._alarms.standing()

    def acknowledge(self, session: int, user: str, comment: str = "") -> None:
        record = self.record(session)
        if self._job_of(record):
            raise RefusedError(f"the gateway is still working on session {session}")
        self._alarms.acknowledge(Journal(self.store, record), user, comment)

    async def stop_all(self) -> None:
        """Stops every session, takes no new one, and returns once all units are restored."""
        self._closing = True
        for job in self.jobs.values():
            job.stop_reason = "the gateway was shut down"
            job.stop.set()
        await asyncio.gather(*self._tasks.values())

    async def close(self) -> None:
        await self.stop_all()
        self.what_if.close()
        for channel in self.channels.values():
            await channel.port.close()

    async def plan(self, unit: str, user: str, options: Options) -> int:
        unit_io = self._free_unit(unit)
        if options.test:
            plan = await self.what_if.draft(unit, self.record(options.test.session), user, options)
        else:
            plan = draft_plan(unit_io, await unit_io.snapshot(), options, user)
            plan = building_on_earlier(plan, self.store, unit_io, fresh=options.fresh)
        await require_rights(unit_io, _written(plan))
        with self.store.database.transaction():
            session = self.store.sessions.create(unit, State.PLANNED, plan.to_json())
            digest = self.record(session).plan_hash
            self.store.audit.append(user, "planned", unit, session, hash=digest, comment=options.comment)
        return session

    def may_approve(self, record: StoredSession, user_name: str) -> bool:
        """Whether the two-person rule lets this user approve or accept the session. Roles are not its concern."""
        return not self.site.server.two_person or record.plan.requested_by != user_name

    async def approve(self, session: int, user: str, plan_hash: str, *, automatic: bool = False) -> None:
        """Uses the approval at once, so that it can be neither kept nor used again."""
        record = await self._ready(session, State.PLANNED, automatic)
        self._require_second_person(record, user)
        _require_hash(plan_hash, record.plan_hash, "plan")
        if record.plan.version < VERSION:
            raise RefusedError(f"session {session} was planned by an earlier release, for another test; plan a new one")
        unit_io, journal = self._free_unit(record.unit), Journal(self.store, record)
        with self._locking(unit_io, record):
            journal.move(State.RUNNING, user, "approved", hash=plan_hash, automatic=automatic)
        ranges = {each.signal: (each.low, each.high) for each in record.plan.writes}
        self._launch(ExperimentJob(unit_io, journal, Grant(user, plan_hash, ranges), self._workers))

    def stop(self, session: int, user: str) -> None:
        record = self.record(session)
        job = self._job_of(record)
        if not (job and job.stoppable):
            raise RefusedError(f"session {session} is {record.state}, so there is nothing to stop")
        job.stop_reason = f"stopped by {user}"
        job.stop.set()
        job.journal.note(user, "stop_requested")

    def reject(self, session: int, user: str, comment: str = "") -> None:
        Journal(self.store, self.record(session)).move(State.REJECTED, user, "rejected", comment=comment)

    async def accept(self, session: int, user: str, proposal_hash: str, *, automatic: bool = False) -> None:
        record = await self._ready(session, State.PROPOSED, automatic)
        self._require_second_person(record, user)
        _require_hash(proposal_hash, record.proposal_hash, "proposal")
        await self._change(record, user, forwards=True, automatic=automatic)

    async def roll_back(self, session: int, user: str) -> None:
        await self._change(await self._ready(session, State.APPLIED, automatic=False), user, forwards=False)

    async def finished(self, session: int) -> None:
        """Waits until the session no longer holds its unit."""
        record = self.record(session)
        if self._job_of(record):
            await asyncio.shield(self._tasks[record.unit])

    def record(self, session: int) -> StoredSession:
        record = self.store.sessions.get(session)
        if record is None:
            raise NotFoundError(f"there is no session {session}")
        return self._expired_if_due(StoredSession.of(record))

    def describe(self, session: int) -> Session:
        return self._description(self.record(session))

    def describe_all(self, records: Iterable[SessionRecord]) -> list[Session]:
        """For records that have just been read."""
        return [self._description(self._expired_if_due(StoredSession.of(record))) for record in records]

    def _expired_if_due(self, record: StoredSession) -> StoredSession:
        if record.state == State.PLANNED and stamp() > record.plan.expires_at:
            try:
                Journal(self.store, record).move(State.EXPIRED)
            except sqlite3.Error:
                # Reading must work on a full disk. A later read stores the expiry.
                return replace(record, state=State.EXPIRED)
            return self.record(record.id)
        return record

    def _description(self, record: StoredSession) -> Session:
        job, plan = self._job_of(record), record.plan
        # A copy, since the job goes on changing its own.
        result, progress = (job.journal.result.model_copy(deep=True), job.progress()) if job else (record.result, None)
        if record.id in self._alarms.stranded:
            progress = Progress(
                phase="not restored", alarm=next(a.text for a in self.alarms() if a.session == record.id)
            )
        proposed = record.state in (State.PROPOSED, State.APPLYING, State.APPLIED, State.ROLLING_BACK)
        return Session(
            outcome=OUTCOMES.get(record.state),
            time_unit=plan.time_unit,
            experiments=sum(trial.samples is not None for trial in result.trials),
            plant_time=(progress.plant_time if progress else None) or result.plant_time,
            baseline=plan.baseline,
            trials=result.trials,
            proposal=result.proposal if proposed and result.proposal else plan.baseline,
            id=record.id,
            unit=record.unit,
            state=record.state,
            changed_at=record.changed_at,
            reason=result.reason,
            notes=result.notes,
            prediction=result.prediction,
            advice=result.advice,
            left_alone=result.left_alone,
            unresolved=result.unresolved,
            acknowledged=result.acknowledged,
            changes=result.changes,
            progress=progress,
            plan=plan,
            plan_hash=record.plan_hash,
            proposal_hash=record.proposal_hash,
        )

    async def _ready(self, session: int, state: State, automatic: bool) -> StoredSession:
        """The record, fresh, if the session may take its next step."""
        unit_io = self._free_unit(self.record(session).unit)
        if automatic and not await unit_io.is_simulator():
            raise RefusedError("automatic approval works only against a bundled simulator")
        record = self.record(session)
        if record.state != state:
            raise RefusedError(f"session {session} is {record.state}, not {state}")
        self._same_unit(record)
        if state != State.APPLIED and record.plan.site_digest != site_digest(unit_io):
            raise RefusedError(f"the site file has changed since session {session} was planned; plan a new one")
        return record

    async def _change(self, record: StoredSession, user: str, *, forwards: bool, automatic: bool = False) -> None:
        unit_io = self.units[record.unit]
        values = await unit_io.snapshot(unit_io.needed_to_change(forwards=forwards))
        changes = checked_changes(unit_io, record, values, forwards=forwards)
        self._free_unit(record.unit)
        during, goal = (State.APPLYING, State.APPLIED) if forwards else (State.ROLLING_BACK, State.ROLLED_BACK)
        journal, digest = Journal(self.store, record), str(record.proposal_hash)
        if forwards:
            self.store.acceptances.save(record.id, self.monitor.health_of(record.unit))
        with self._locking(unit_io, record):
            journal.move(
                during, user, "accepted" if forwards else "rollback_approved", hash=digest, automatic=automatic
            )
        # Settings may go in steps, which lie between the old value and the new.
        ends = [(c.signal, value) for c in changes for value in (c.old, c.new)]
        written = {signal: [value for name, value in ends if name == signal] for signal, _ in ends}
        grant = Grant(user, digest, {signal: (min(each), max(each)) for signal, each in written.items()})
        self._launch(ChangeJob(unit_io, journal, grant, changes, goal))

    def _require_second_person(self, record: StoredSession, user: str) -> None:
        if not self.may_approve(record, user):
            raise RefusedError(f"{user} requested session {record.id}, so the two-person rule needs another operator")

    def _same_unit(self, record: StoredSession) -> UnitIO:
        """Values must go to the controller and the tags that they were meant for."""
        unit_io = self.units.get(record.unit)
        change = changed_meaning(unit_io, record.plan) if unit_io else f"unit {record.unit} is gone"
        if change or not unit_io:
            raise RefusedError(f"the site file has changed since session {record.id} was planned: {change}")
        return unit_io

    def _free_unit(self, name: str) -> UnitIO:
        if name not in self.units:
            raise NotFoundError(f"there is no unit {name!r}; the site has {', '.join(self.units)}")
        if name in self.jobs:
            raise RefusedError(f"unit {name} is busy with session {self.jobs[name].journal.id}")
        for number, (journal, _) in self._alarms.stranded.items():
            if journal.unit == name:
                raise RefusedError(f"unit {name} has not been restored from session {number}; see its alarm")
            if tag := unrestored_tag(self.units[name], journal.plan, journal.ledger.was()):
                raise RefusedError(f"unit {name}'s tag {tag} has not been restored from session {number}")
        if self._closing:
            raise RefusedError("the gateway is shutting down")
        return self.units[name]

    @contextmanager
    def _locking(self, unit_io: UnitIO, record: StoredSession) -> Iterator[None]:
        """The lock outlives the block, for the job that follows, unless the block fails."""
        written = _written(record.plan)
        for job in self.jobs.values():
            theirs = _written(job.journal.plan)
            if shared := shared_tag(unit_io, written, job.unit_io) or shared_tag(job.unit_io, theirs, unit_io):
                raise RefusedError(f"{shared}, so unit {unit_io.unit.name} must wait for session {job.journal.id}")
        self._held[unit_io.unit.name] = lock_unit(unit_io, written, self._locks) if self._locks else []
        try:
            yield
        except BaseException:
            self._unlock(unit_io.unit.name)
            raise

    def _unlock(self, unit: str) -> None:
        for lock in self._held.pop(unit):
            lock.release()

    def _job_of(self, record: StoredSession) -> Job | None:
        job = self.jobs.get(record.unit)
        return job if job and job.journal.id == record.id else None

    def _launch(self, job: Job) -> None:
        unit = job.journal.unit
        retunes = {State.APPLYING: State.APPLIED, State.ROLLING_BACK: State.ROLLED_BACK}.get(job.journal.state)

        async def hold_unit() -> None:
            try:
                await job.run()
                self._alarms.note(job.journal)
            except Exception as error:
                log.exception("job_failed", session=job.journal.id)
                self._alarms.stranded[job.journal.id] = job.journal, f"internal error: {error!r}"
            finally:
                job.handshake.fall_silent()
                del self.jobs[unit], self._tasks[unit]
                self._unlock(unit)
                self.monitor.released(unit)
                if job.journal.state == retunes:
                    self.monitor.forget(unit)
                    note_retuning(self.monitor.history, job.unit_io, job.journal)
                if any(each.session == job.journal.id for each in self._alarms.standing()):
                    self.monitor.history.note_unrestored(unit, job.journal.id)

        self.jobs[unit], self._tasks[unit] = job, asyncio.create_task(hold_unit())


def _written(plan: Plan) -> list[str]:
    return [each.signal for each in plan.writes]


def _require_hash(given: str, actual: str | None, what: str) -> None:
    if actual is None or not hmac.compare_digest(given.encode(errors="replace"), actual.encode()):
        raise RefusedError(f"the approval is for a different {what} than the one on record; read it again")
