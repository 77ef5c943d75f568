"""Answers what-if questions, and drafts their tests. One worker serves all users, one question each at a time."""

import asyncio
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import BrokenExecutor
from contextlib import contextmanager
from functools import partial
from typing import TypeVar

import numpy as np

from gateway.engine.documents import Plan, SettingsTable, StoredSession, Tested
from gateway.engine.planning.chosen_settings import narrowed_to, with_aim_of
from gateway.engine.planning.drafting import Options, draft_plan, site_digest
from gateway.engine.planning.ranges import tuning_ranges
from gateway.engine.planning.stored_model import require_same_unit, stored_model
from gateway.engine.planning.task import task_for
from gateway.engine.running.jobs import Job
from gateway.engine.running.workers import Worker
from gateway.errors import InputError, RefusedError
from gateway.links.unit_io import UnitIO, Values
from gateway.methods.what_if.outlook import Outlook, Subject, certified, outlook
from gateway.methods.what_if.question import Question
from gateway.store.database import digest
from gateway.store.store import Store

PATIENCE, IDLE = 120.0, 600.0
"""Seconds that a computation may take, and that an unused worker is kept."""
Answer = TypeVar("Answer")


class BusyError(RefusedError):
    """The user's last question has not been answered yet."""


class WhatIf:
    def __init__(
        self, store: Store, units: Mapping[str, UnitIO], jobs: Mapping[str, Job], workers: Callable[[], Worker]
    ) -> None:
        self._store, self._units, self._jobs, self._workers = store, units, jobs, workers
        self._worker: Worker | None = None
        self._retirement: asyncio.TimerHandle | None = None
        self._turn, self._asking = asyncio.Lock(), set[str]()

    async def require_model(self, record: StoredSession) -> None:
        """Raises RefusedError, with the reason, for a session that what-if cannot start from."""
        self._unit_of(record)
        await self._store.read_aside(partial(stored_model, session=record.id))

    async def explore(self, record: StoredSession, user: str, question: Question) -> Outlook:
        with self._one_question_of(user):
            unit_io = self._unit_of(record)
            values = await unit_io.snapshot()
            if job := self._jobs.get(record.unit):
                values |= job.journal.plan.start
            plan = record.plan.model_copy(update={"margin": unit_io.unit.tuning.margin})
            subject, _ = await self._subject(unit_io, record, plan, values)
            return await self._compute(partial(outlook, subject, question))

    async def draft(self, unit: str, record: StoredSession, user: str, options: Options) -> Plan:
        """The plan of a test. Raises RefusedError, with the reason, for settings that cannot be certified."""
        assert options.test
        if options.method or options.budget:
            raise InputError("test: a test of settings takes no method and no budget")
        if unit != record.unit:
            raise InputError(f"test: session {record.id} is of unit {record.unit}, not {unit}")
        with self._one_question_of(user):
            unit_io = self._unit_of(record)
            values = await unit_io.snapshot()
            plan = draft_plan(unit_io, values, with_aim_of(record.plan, options), user)
            subject, model_hash = await self._subject(unit_io, record, plan, values)
            route, warning = await self._compute(partial(certified, subject, options.test))
        tested = Tested(session=record.id, model_hash=model_hash, settings=SettingsTable.of(route.target))
        return narrowed_to(plan, unit_io, tested, route, warning)

    def close(self) -> None:
        if self._retirement:
            self._retirement.cancel()
        if self._worker:
            self._worker.close()
        self._worker = None

    def _unit_of(self, record: StoredSession) -> UnitIO:
        if record.unit not in self._units:
            raise RefusedError(f"unit {record.unit} of session {record.id} is no longer in the site file")
        require_same_unit(self._units[record.unit], record)
        return self._units[record.unit]

    async def _subject(self, unit_io: UnitIO, record: StoredSession, plan: Plan, values: Values) -> tuple[Subject, str]:
        """With the model's hash."""
        model, model_hash = await self._store.read_aside(partial(stored_model, session=record.id))
        task = task_for(unit_io, plan, values, np.array(record.result.noise), 0.0, ())
        free, start = tuning_ranges(unit_io, values), record.result.proposal or SettingsTable.of(task.running)
        slots = {name.removeprefix(f"{record.unit}."): slot for slot, name in unit_io.slots.items() if name in free}
        key = digest([model_hash, site_digest(unit_io), plan.to_json(), task.running.to_json(), start.to_json()])
        return Subject(key, task, model, start.settings(), slots), model_hash

    @contextmanager
    def _one_question_of(self, user: str) -> Iterator[None]:
        if user in self._asking:
            raise BusyError("your last what-if question is still being answered")
        self._asking.add(user)
        try:
            yield
        finally:
            self._asking.remove(user)

    async def _compute(self, call: Callable[[], Answer]) -> Answer:
        async with self._turn:
            if self._retirement:
                self._retirement.cancel()
            self._worker = self._worker or self._workers()
            try:
                return await asyncio.wait_for(self._worker.submit(call), PATIENCE)
            except (TimeoutError, BrokenExecutor) as error:
                self.close()
                raise RefusedError("the prediction could not be computed; try again") from error
            finally:
                self._retirement = asyncio.get_running_loop().call_later(IDLE, self.close)
