"""Carries out a plan's requests on one unit."""

import asyncio
from collections.abc import Callable
from functools import partial
from typing import Any, assert_never

from gateway.engine.clearance import cleared_writes
from gateway.engine.errors import AbortError, TripError
from gateway.engine.form_check import check_forms
from gateway.engine.ledger import Change
from gateway.engine.restore import return_setpoints, undo_since
from gateway.engine.watch import Watch
from gateway.engine.wiring import Values
from gateway.engine.workers import Worker
from gateway.engine.writer import Writer
from gateway.plans.requests import (
    Announce,
    Compute,
    Findings,
    Mark,
    Move,
    Observe,
    Procedure,
    Request,
    SetMode,
    TrialTrippedError,
    Tune,
    Unwind,
)
from gateway.store.accounts import GATEWAY
from gateway.tuning.identify.estimate import IdentificationError
from gateway.tuning.route import Route
from gateway.tuning.settings import Settings

GLANCE_EVERY = 0.2
"""Seconds between looks at a paced unit while it waits for a computation."""
RECOVERY_HOLDS = 3.0


class Runner:
    def __init__(
        self, writer: Writer, watch: Watch, worker: Worker, rest: Values, announce: Callable[[Announce], None]
    ) -> None:
        self._writer, self._watch, self._worker, self._wiring = writer, watch, worker, writer.wiring
        self._rest, self._announce = rest, announce
        self._tunings = [(-1, self._wiring.settings(rest))]
        """The settings in force, each with the depth of the ledger before it was written."""
        self._trial_mark: int | None = None
        self._trips = self._steady_since = self._checked_to = 0
        self._confirmed: set[int] = set()

    async def run(self, procedure: Procedure[Findings]) -> Findings:
        resume: Callable[[], Request] = partial(next, procedure)
        while True:
            try:
                request = resume()
            except StopIteration as end:
                return end.value
            try:
                resume = partial(procedure.send, await self._carry_out(request))
            except IdentificationError as error:
                resume = partial(procedure.throw, error)
            except TripError as trip:
                await self._recover_from(trip)
                resume = partial(procedure.throw, TrialTrippedError(str(trip)))

    async def changes_for(self, proposal: tuple[Tune | SetMode, ...]) -> list[Change]:
        """The cleared writes that accepting would make, from the original state."""
        wiring, values, settings = self._wiring, dict(self._rest), self._tunings[0][1]
        changes: list[Change] = []
        self._check_forms()
        for action in proposal:
            if isinstance(action, SetMode):
                writes = [(wiring.mode[action.loop], wiring.mode_code(action.loop, action.auto))]
            else:
                writes, settings = await self._cleared(action.route, settings, values), action.route.target
            for signal, value in writes:
                changes.append(Change(signal, values[signal], value))
                values[signal] = value
        return changes

    def form_notes(self) -> list[str]:
        unproved = [loop.name for i, loop in enumerate(self._wiring.unit.loops) if i not in self._confirmed]
        return [f"Too little moved to confirm the site file's form for: {', '.join(unproved)}."] if unproved else []

    def _check_forms(self) -> None:
        """Over all samples since the settings or a mode last changed."""
        if self._watch.count > max(self._checked_to, self._steady_since):
            self._confirmed |= check_forms(self._wiring, self._watch.trace[self._steady_since :], self._tunings[-1][1])
            self._checked_to = self._watch.count

    async def _carry_out(self, request: Request) -> Any:
        if isinstance(request, Tune | SetMode | Unwind | Compute):
            self._check_forms()
        match request:
            case Observe(samples):
                end = len(self._watch.trace) + samples
                while self._watch.count < end:
                    await self._watch.sample()
                return self._watch.trace
            case Move(loop, kind, offset):
                await self._move(loop, kind, offset)
            case SetMode(loop, auto):
                await self._set_mode(loop, auto)
            case Tune(route, trial):
                await self._tune(route, trial)
            case Mark():
                return self._writer.ledger.mark()
            case Unwind(mark):
                await self._unwind(mark)
            case Compute(call):
                return await self._compute(call)
            case Announce():
                self._announce(request)
            case _:
                assert_never(request)
        return None

    def _judge_afresh(self) -> None:
        self._watch.judge_afresh(trial=len(self._tunings) > 1)

    async def _write(self, signal: str, value: float) -> None:
        await self._watch.keep_up()
        # A write must not bury a change that an operator made since the last sample.
        await self._watch.glance()
        await self._writer.change(signal, value, self._watch.keep_up)

    async def _move(self, loop: int, kind: str, offset: float) -> None:
        signal = {"setpoint": self._wiring.sp, "load": self._wiring.load, "output": self._wiring.op}[kind][loop]
        if signal not in self._writer.ledger.known:
            raise AbortError("approval", f"{signal} cannot be moved: it is not mapped, or its loop is in auto")
        await self._write(signal, self._rest[signal] + offset)

    async def _set_mode(self, loop: int, auto: bool) -> None:
        await self._write(self._wiring.mode[loop], self._wiring.mode_code(loop, auto))
        if not auto:
            # The block may move its output once more before manual takes hold.
            await self._watch.wait_scan()
        await return_setpoints(self._writer, self._watch)
        self._judge_afresh()
        self._steady_since = self._watch.count + 1

    async def _tune(self, route: Route, trial: bool) -> None:
        mark = self._writer.ledger.mark()
        writes = await self._cleared(route, self._tunings[-1][1], self._writer.ledger.known)
        self._tunings.append((mark, route.target))
        if trial and self._trial_mark is None:
            self._trial_mark = mark
        for signal, value in writes:
            await self._write(signal, value)
        self._judge_afresh()
        self._steady_since = self._watch.count + 1

    async def _cleared(self, route: Route, current: Settings, values: Values) -> list[tuple[str, float]]:
        wiring, margin = self._wiring, self._writer.journal.plan["margin"]
        check = partial(cleared_writes, route, wiring.blocks(), current, wiring.in_auto(values), margin)
        return [(wiring.slots[write.slot], write.value) for write in await self._compute(check)]

    async def _unwind(self, mark: int) -> None:
        await undo_since(self._writer, mark, self._watch)
        if self._tunings[-1][0] >= mark:
            self._steady_since = self._watch.count
            self._tunings = [each for each in self._tunings if each[0] < mark]
            self._judge_afresh()
        if self._trial_mark is not None and self._trial_mark >= mark:
            self._trial_mark = None

    async def _compute(self, call: Callable[[], Any]) -> Any:
        await asyncio.sleep(0)
        future = self._worker.submit(call)
        try:
            while not future.done():
                if self._wiring.unit.paced:
                    await asyncio.wait([future], timeout=GLANCE_EVERY)
                    await self._watch.glance()
                else:
                    await self._watch.sample()
            return future.result()
        finally:
            future.cancel()

    async def _recover_from(self, trip: TripError) -> None:
        """Undoes the trial and waits for the PVs to come back. With no trial to blame, the session ends."""
        unit, watch = self._wiring.unit, self._watch
        self._trips += 1
        if self._trial_mark is None:
            raise trip
        if self._trips > unit.guards.max_trips:
            raise TripError(trip.cause, f"{trip}. That is more trips than guards.max_trips = {unit.guards.max_trips}")
        self._writer.journal.note(GATEWAY, "guard_tripped", cause=trip.cause, message=str(trip))
        watch.recovering = True
        await self._unwind(self._trial_mark)
        calm, hold = 0, round(unit.hold / unit.sample)
        for _ in range(round(RECOVERY_HOLDS * hold)):
            await watch.sample()
            calm = calm + 1 if watch.within_limits else 0
            if calm > hold / 2:
                watch.recovering = False
                return
        raise AbortError("recovery", f"{trip}. The unit did not recover on the earlier settings: check the plant")
