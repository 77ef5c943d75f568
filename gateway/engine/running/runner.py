"""Carries out a method's requests on one unit."""

import asyncio
from collections.abc import Callable
from functools import partial
from itertools import compress
from typing import Any, assert_never

from gateway.engine.planning.cascades import hold_of
from gateway.engine.running.form_check import check_forms, form_notes
from gateway.engine.running.sampling import GuardedSampler
from gateway.engine.running.workers import Worker
from gateway.engine.writing.cascades import bumpless
from gateway.engine.writing.easing import Easing
from gateway.engine.writing.ledger import Change
from gateway.engine.writing.restore import return_setpoints, undo_since
from gateway.engine.writing.route_check import certified_writes
from gateway.engine.writing.writer import Writer
from gateway.errors import AbortError, TripError
from gateway.links.signal_map import CascadeSignals
from gateway.links.unit_io import Values
from gateway.methods.requests import (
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
        self,
        writer: Writer,
        sampler: GuardedSampler,
        worker: Worker,
        rest: Values,
        announce: Callable[[Announce], None],
    ) -> None:
        self._writer, self._sampler, self._worker, self._unit_io = writer, sampler, worker, writer.unit_io
        self._rest, self._announce = rest, announce
        self._tunings = [(-1, self._unit_io.settings(rest))]
        """The settings in force, each with the depth of the ledger before it was written."""
        self._easing = Easing(writer, sampler.wait_scan)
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
        unit_io, values, settings = self._unit_io, dict(self._rest), self._tunings[0][1]
        changes: list[Change] = []
        self._check_forms()
        for action in proposal:
            if isinstance(action, SetMode):
                writes = [(unit_io.mode[action.loop], unit_io.mode_code(action.loop, action.auto, action.cascade))]
            else:
                writes, settings = await self._certified(action.route, settings, values), action.route.target
            for signal, value in writes:
                changes.append(Change(signal, values[signal], value))
                values[signal] = value
        return changes

    def form_notes(self) -> list[str]:
        return form_notes(self._unit_io, self._confirmed)

    def _check_forms(self) -> None:
        """Over all samples since the settings or a mode last changed."""
        if self._sampler.count > max(self._checked_to, self._steady_since):
            self._confirmed |= check_forms(
                self._unit_io, self._sampler.trace[self._steady_since :], self._tunings[-1][1]
            )
            self._checked_to = self._sampler.count

    async def _carry_out(self, request: Request) -> Any:
        if isinstance(request, Tune | SetMode | Unwind | Compute):
            self._check_forms()
        match request:
            case Observe(samples):
                end = len(self._sampler.trace) + samples
                while self._sampler.count < end:
                    await self._sampler.sample()
                return self._sampler.trace
            case Move(loop, kind, offset):
                await self._move(loop, kind, offset)
            case SetMode(loop, auto, cascade):
                await self._set_mode(loop, auto, cascade)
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
        self._sampler.judge_afresh(trial=len(self._tunings) > 1)

    async def _write(self, signal: str, value: float) -> None:
        await self._sampler.keep_up()
        # A write must not bury a change that an operator made since the last sample.
        await self._sampler.glance()
        await self._writer.change(signal, value, self._sampler.keep_up)

    async def _move(self, loop: int, kind: str, offset: float) -> None:
        signal = {"setpoint": self._unit_io.sp, "load": self._unit_io.load, "output": self._unit_io.op}[kind][loop]
        if signal not in self._writer.ledger.known:
            raise AbortError("approval", f"{signal} cannot be moved: it is not mapped, or its loop is in auto")
        await self._write(signal, self._rest[signal] + offset)

    async def _set_mode(self, loop: int, auto: bool, cascade: bool) -> None:
        signal_map, known = self._unit_io.signal_map, self._writer.ledger.known
        signals = signal_map.loops[loop]
        feed = signal_map.feeding(signals)
        was_fed = feed is not None and feed.closed(known)
        if feed and cascade and signals.sp in known:
            await self._meet_outer_output(feed)
        await self._easing.switch(loop, self._unit_io.mode_code(loop, auto, cascade), self._write)
        if not auto or feed:
            # The block may move its output, or its setpoint, once more before the new mode takes hold.
            await self._sampler.wait_scan()
        if was_fed and signals.sp in known:
            self._rest = {**self._rest, signals.sp: known[signals.sp]}
        await return_setpoints(self._writer, self._sampler)
        self._judge_afresh()
        self._steady_since = self._sampler.count + 1

    async def _meet_outer_output(self, feed: CascadeSignals) -> None:
        # An output that follows the inner setpoint needs a scan to do so.
        await self._sampler.wait_scan()
        if not bumpless(feed, self._unit_io.signal_map, self._sampler.values):
            await self._write(feed.inner.sp, feed.asked(self._sampler.values))
            await self._sampler.wait_scan()

    async def _tune(self, route: Route, trial: bool) -> None:
        mark = self._writer.ledger.mark()
        writes = await self._certified(route, self._tunings[-1][1], self._writer.ledger.known)
        self._tunings.append((mark, route.target))
        if trial and self._trial_mark is None:
            self._trial_mark = mark
        await self._easing.forwards(writes, [hop.certificate.box for hop in route.hops], self._write)
        await self._easing.settle()
        self._judge_afresh()
        self._steady_since = self._sampler.count + 1

    async def _certified(self, route: Route, current: Settings, values: Values) -> list[tuple[str, float]]:
        unit_io, margin = self._unit_io, self._writer.journal.plan.margin
        auto, cascades = unit_io.in_auto(values), unit_io.unit.cascades
        check = partial(certified_writes, route, unit_io.blocks(), current, auto, margin, cascades)
        return [(unit_io.slots[write.slot], write.value) for write in await self._compute(check)]

    async def _unwind(self, mark: int) -> None:
        await undo_since(self._writer, mark, self._sampler)
        if self._tunings[-1][0] >= mark:
            self._steady_since = self._sampler.count
            self._tunings = [each for each in self._tunings if each[0] < mark]
            self._judge_afresh()
        if self._trial_mark is not None and self._trial_mark >= mark:
            self._trial_mark = None

    async def _compute(self, call: Callable[[], Any]) -> Any:
        await asyncio.sleep(0)
        future = self._worker.submit(call)
        try:
            while not future.done():
                if self._unit_io.unit.paced:
                    await asyncio.wait([future], timeout=GLANCE_EVERY)
                    await self._sampler.glance()
                else:
                    await self._sampler.sample()
            return future.result()
        finally:
            future.cancel()

    async def _recover_from(self, trip: TripError) -> None:
        """Undoes the trial and waits for the PVs to come back. With no trial to blame, the session ends."""
        unit, sampler = self._unit_io.unit, self._sampler
        self._trips += 1
        if self._trial_mark is None:
            raise trip
        if self._trips > unit.guards.max_trips:
            raise TripError(trip.cause, f"{trip}. That is more trips than guards.max_trips = {unit.guards.max_trips}")
        self._writer.journal.note(GATEWAY, "guard_tripped", cause=trip.cause, message=str(trip))
        sampler.recovering = True
        await self._unwind(self._trial_mark)
        # A cascade's outer loop, while it is held, must not be kept waiting for holds of its own.
        closed = compress(self._unit_io.loops, self._unit_io.in_auto(sampler.values))
        calm, hold = 0, round(max((hold_of(unit, i) for i in closed), default=unit.hold) / unit.sample)
        for _ in range(round(RECOVERY_HOLDS * hold)):
            await sampler.sample()
            calm = calm + 1 if sampler.within_limits else 0
            if calm > hold / 2:
                sampler.recovering = False
                return
        raise AbortError("recovery", f"{trip}. The unit did not recover on the earlier settings: check the plant")
