"""The gateway as its users see it: plan, approve, stop, accept, reject, roll back, acknowledge."""

import asyncio
import hmac
import sqlite3
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import structlog
from filelock import BaseFileLock

from gateway.engine.acceptance import cleared_changes
from gateway.engine.alarms import Alarm, Alarms
from gateway.engine.channel import Channel
from gateway.engine.errors import NotFoundError, RefusedError
from gateway.engine.jobs import ChangeJob, ExperimentJob, Job
from gateway.engine.journal import Journal
from gateway.engine.locks import lock_unit
from gateway.engine.meaning import changed_meaning, shared_tag, unrestored_tag
from gateway.engine.monitor.monitor import Monitor
from gateway.engine.planning import Options, draft_plan, site_digest
from gateway.engine.states import AFTER_UNDO, OUTCOMES, State
from gateway.engine.wiring import Wiring
from gateway.engine.workers import Worker
from gateway.engine.writer import Grant
from gateway.links.port import Port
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
        self.units = {unit.name: Wiring(site, unit, self.channels[unit.connection]) for unit in site.units}
        self.jobs: dict[str, Job] = {}
        """By unit: at most one each."""
        self.monitor = Monitor(self.units, self.jobs, site.monitor.period)
        self._tasks: dict[str, asyncio.Task[None]] = {}
        self._held: dict[str, list[BaseFileLock]] = {}
        self._closing, self._alarms = False, Alarms(store)

    def recover(self) -> None:
        """Starts to undo whatever an earlier process left on the plant. Call it before anything else."""
        for record in self.store.sessions.find(states=list(AFTER_UNDO)):
            journal = Journal(self.store, record)
            try:
                wiring = self._same_unit(record)
                with self._locking(wiring, record):
                    self._launch(Job(wiring, journal))
            except RefusedError as error:
                self._alarms.strand(journal, str(error))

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
        for channel in self.channels.values():
            await channel.port.close()

    async def plan(self, unit: str, user: str, options: Options) -> int:
        wiring = self._free_unit(unit)
        plan = draft_plan(wiring, await wiring.snapshot(), options, user)
        with self.store.database.transaction():
            session = self.store.sessions.create(unit, State.PLANNED, plan)
            digest = self.record(session).plan_hash
            self.store.audit.append(user, "planned", unit, session, hash=digest, comment=options.comment)
        return session

    def may_approve(self, record: SessionRecord, user_name: str) -> bool:
        """Whether the two-person rule lets this user approve or accept the session. Roles are not its concern."""
        return not self.site.server.two_person or record.plan["requested_by"] != user_name

    async def approve(self, session: int, user: str, plan_hash: str, *, automatic: bool = False) -> None:
        """Uses the approval at once, so that it can be neither kept nor used again."""
        record = await self._ready(session, State.PLANNED, automatic)
        self._require_second_person(record, user)
        _require_hash(plan_hash, record.plan_hash, "plan")
        if "style" not in record.plan:
            raise RefusedError(f"session {session} was planned by an earlier release, for another test; plan a new one")
        wiring, journal = self._free_unit(record.unit), Journal(self.store, record)
        with self._locking(wiring, record):
            journal.move(State.RUNNING, user, "approved", hash=plan_hash, automatic=automatic)
        ranges = {each["signal"]: (each["low"], each["high"]) for each in record.plan["writes"]}
        self._launch(ExperimentJob(wiring, journal, Grant(user, plan_hash, ranges), self._workers))

    def stop(self, session: int, user: str) -> None:
        record = self.record(session)
        job = self._job_of(record)
        if not isinstance(job, ExperimentJob):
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

    def record(self, session: int) -> SessionRecord:
        record = self.store.sessions.get(session)
        if record is None:
            raise NotFoundError(f"there is no session {session}")
        return self._expired_if_due(record)

    def describe(self, session: int) -> dict[str, Any]:
        """The session as JSON. Its first keys are the result of `rehearse` and `demo`."""
        return self._description(self.record(session))

    def describe_all(self, records: Iterable[SessionRecord]) -> list[dict[str, Any]]:
        """For records that have just been read."""
        return [self._description(self._expired_if_due(record)) for record in records]

    def _expired_if_due(self, record: SessionRecord) -> SessionRecord:
        if record.state == State.PLANNED and stamp() > record.plan["expires_at"]:
            try:
                Journal(self.store, record).move(State.EXPIRED)
            except sqlite3.Error:
                # Reading must work on a full disk. A later read stores the expiry.
                return replace(record, state=State.EXPIRED)
            return self.record(record.id)
        return record

    def _description(self, record: SessionRecord) -> dict[str, Any]:
        job = self._job_of(record)
        result, progress = (job.journal.result, job.progress()) if job else (record.result, None)
        if record.id in self._alarms.stranded:
            progress = {"phase": "not restored", "alarm": next(a.text for a in self.alarms() if a.session == record.id)}
        trials = result.get("trials", [])
        proposed = record.state in (State.PROPOSED, State.APPLYING, State.APPLIED, State.ROLLING_BACK)
        return {
            "outcome": OUTCOMES.get(State(record.state)),
            "time_unit": record.plan["time_unit"],
            "experiments": sum("samples" in trial for trial in trials),
            "plant_time": (progress or {}).get("plant_time", result.get("plant_time", 0.0)),
            "baseline": record.plan["baseline"],
            "trials": trials,
            "proposal": result["proposal"] if proposed else record.plan["baseline"],
            "id": record.id,
            "unit": record.unit,
            "state": record.state,
            "changed_at": record.changed_at,
            "reason": result.get("reason"),
            "notes": result.get("notes", []),
            "prediction": result.get("prediction"),
            "left_alone": result.get("left_alone", []),
            "unresolved": result.get("unresolved", []),
            "acknowledged": result.get("acknowledged", []),
            "changes": result.get("changes", []),
            "progress": progress,
            "plan": record.plan,
            "plan_hash": record.plan_hash,
            "proposal_hash": record.proposal_hash,
        }

    async def _ready(self, session: int, state: State, automatic: bool) -> SessionRecord:
        """The record, fresh, if the session may take its next step."""
        wiring = self._free_unit(self.record(session).unit)
        if automatic and not await wiring.is_simulator():
            raise RefusedError("automatic approval works only against a bundled simulator")
        record = self.record(session)
        if record.state != state:
            raise RefusedError(f"session {session} is {record.state}, not {state}")
        self._same_unit(record)
        if state != State.APPLIED and record.plan["site_digest"] != site_digest(wiring):
            raise RefusedError(f"the site file has changed since session {session} was planned; plan a new one")
        return record

    async def _change(self, record: SessionRecord, user: str, *, forwards: bool, automatic: bool = False) -> None:
        wiring = self.units[record.unit]
        values = await wiring.snapshot(wiring.needed_to_change(forwards=forwards))
        changes = cleared_changes(wiring, record, values, forwards=forwards)
        self._free_unit(record.unit)
        during, goal = (State.APPLYING, State.APPLIED) if forwards else (State.ROLLING_BACK, State.ROLLED_BACK)
        journal, digest = Journal(self.store, record), str(record.proposal_hash)
        if forwards:
            self.store.acceptances.save(record.id, self.monitor.health_of(record.unit))
        with self._locking(wiring, record):
            journal.move(
                during, user, "accepted" if forwards else "rollback_approved", hash=digest, automatic=automatic
            )
        written = {signal: [c.new for c in changes if c.signal == signal] for signal in {c.signal for c in changes}}
        grant = Grant(user, digest, {signal: (min(each), max(each)) for signal, each in written.items()})
        self._launch(ChangeJob(wiring, journal, grant, changes, goal))

    def _require_second_person(self, record: SessionRecord, user: str) -> None:
        if not self.may_approve(record, user):
            raise RefusedError(f"{user} requested session {record.id}, so the two-person rule needs another operator")

    def _same_unit(self, record: SessionRecord) -> Wiring:
        """Values must go to the controller and the tags that they were meant for."""
        wiring = self.units.get(record.unit)
        change = changed_meaning(wiring, record.plan) if wiring else f"unit {record.unit} is gone"
        if change or not wiring:
            raise RefusedError(f"the site file has changed since session {record.id} was planned: {change}")
        return wiring

    def _free_unit(self, name: str) -> Wiring:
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
    def _locking(self, wiring: Wiring, record: SessionRecord) -> Iterator[None]:
        """The lock outlives the block, for the job that follows, unless the block fails."""
        written = _written(record.plan)
        for job in self.jobs.values():
            theirs = _written(job.journal.plan)
            if shared := shared_tag(wiring, written, job.wiring) or shared_tag(job.wiring, theirs, wiring):
                raise RefusedError(f"{shared}, so unit {wiring.unit.name} must wait for session {job.journal.id}")
        self._held[wiring.unit.name] = lock_unit(wiring, written, self._locks) if self._locks else []
        try:
            yield
        except BaseException:
            self._unlock(wiring.unit.name)
            raise

    def _unlock(self, unit: str) -> None:
        for lock in self._held.pop(unit):
            lock.release()

    def _job_of(self, record: SessionRecord) -> Job | None:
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
                if job.journal.state == retunes:
                    self.monitor.forget(unit)

        self.jobs[unit], self._tasks[unit] = job, asyncio.create_task(hold_unit())


def _written(plan: Mapping[str, Any]) -> list[str]:
    return [each["signal"] for each in plan["writes"]]


def _require_hash(given: str, actual: str | None, what: str) -> None:
    if actual is None or not hmac.compare_digest(given.encode(errors="replace"), actual.encode()):
        raise RefusedError(f"the approval is for a different {what} than the one on record; read it again")
