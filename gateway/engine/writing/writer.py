"""The one path by which anything is written to a controller."""

import asyncio
import math
import time
from collections.abc import Awaitable, Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

from gateway.engine.clocks import Clock, PacedClock
from gateway.engine.writing.cascades import out_of_order
from gateway.engine.writing.journal import Journal
from gateway.engine.writing.ledger import Change, Sent
from gateway.engine.writing.readings import Readings
from gateway.engine.writing.staging import stale_inlets
from gateway.errors import AbortError, WriteFailedError
from gateway.links.port import LinkError, NotSentError, WriteRefusedError
from gateway.links.unit_io import UnitIO
from gateway.store.accounts import GATEWAY
from gateway.store.database import stamp

FAILED_LOOKS = 4
"""A read-back gives up after so many that fail or, if the write got no answer, do not show it."""
PAUSE, LONGEST_PAUSE = 0.02, 0.2
"""Seconds between looks for a write."""
HANDSHAKE_ROLES = ("step", "heartbeat")
Meanwhile = Callable[[], Awaitable[None]]


@dataclass(frozen=True)
class Grant:
    """A used approval: who gave it, for which plan or proposal, and the range of each signal that it covers."""

    actor: str
    hash: str
    ranges: Mapping[str, tuple[float, float]]


class Writer:
    """With no grant it can only put back what the ledger says was there."""

    def __init__(self, unit_io: UnitIO, journal: Journal, grant: Grant | None = None) -> None:
        self.unit_io, self.journal, self.ledger, self.grant = unit_io, journal, journal.ledger, grant
        self.readings = Readings(unit_io, journal)
        self.last_write = 0.0
        """By the clock."""
        self._handshake = {unit_io.unit.signal(None, role) for role in HANDSHAKE_ROLES}

    @property
    def clock(self) -> Clock:
        return self.readings.clock

    async def start_clock(self) -> None:
        """A paced unit gets a paced clock, once it has proved to be a simulator."""
        if self.unit_io.unit.paced and not isinstance(self.clock, PacedClock):
            if not await self.unit_io.is_simulator():
                raise AbortError("preflight", "the site file asks for pacing, but this is not a bundled simulator")
            signal = self.unit_io.unit.signal(None, "step")
            counter = await self.unit_io.read(signal)
            self.journal.note(GATEWAY, "counter_started", signal=signal, tag=self.unit_io.address(signal))
            self.readings.clock = PacedClock(partial(self.pulse, signal), 0 if counter.problem else counter.value)

    async def change(self, signal: str, value: float, meanwhile: Meanwhile | None = None) -> None:
        """Checks the write against the approval, makes it undoable, sends it once and reads it back.

        The caller must have just read the unit. `meanwhile` is awaited while the write is slow to show.
        """
        if self.grant is None:
            raise AbortError("approval", f"{signal} cannot be written: there is no live approval")
        if signal not in self.grant.ranges:
            raise AbortError("approval", f"{signal} cannot be written: the approval does not cover it")
        low, high = self.grant.ranges[signal]
        if not math.isfinite(value) or not self.unit_io.same(signal, value, min(max(value, low), high)):
            raise AbortError("approval", f"{signal} = {value:g} is outside its approved range {low:g} to {high:g}")
        self.readings.check()
        old, value = self.ledger.known[signal], self.unit_io.rounding(signal).nearest(value)
        if self.unit_io.same(signal, old, value):
            return
        signal_map, was = self.unit_io.signal_map, self.ledger.was()
        if why := out_of_order(signal_map, self.readings.values, signal, value):
            raise AbortError("approval", f"{signal} cannot be set to {value:g}: {why}")
        for loop in signal_map.loops:
            only_held = signal_map.fed_by(loop) and was.get(loop.mode, loop.manual) != loop.manual
            if signal == loop.mode and loop.op in self.ledger.known.keys() - was.keys() and not only_held:
                # Closing a loop moves its output, which must come back with its mode.
                self.ledger.enter(Change(loop.op, self.ledger.known[loop.op], self.ledger.known[loop.op]), ())
        self.ledger.enter(Change(signal, old, value), self._order_free_with(signal))
        sent = self._open(signal, old, value)
        try:
            self.journal.commit(self.grant.actor, "write_intent", **self._intent(sent), approval=self.grant.hash)
        except AbortError:
            self._withdraw(sent)
            raise
        await self._send(self.grant.actor, sent, meanwhile)
        self.readings.check()

    async def put_back(self, change: Change, meanwhile: Meanwhile | None = None) -> None:
        """One write of a restore. It goes ahead even if the store cannot be written."""
        sent = self._open(change.signal, change.old, change.new)
        sent.restoring = True
        self.journal.save()
        self.journal.note(GATEWAY, "write_intent", **self._intent(sent), restore=True)
        await self._send(GATEWAY, sent, meanwhile)

    async def clear_staged(self) -> None:
        """The last step of a restore. No reading shows a write that waits at a write address, or for its commit."""
        unit_io, ledger = self.unit_io, self.ledger
        # A watchdog or an operator sets the running value only, so anyone's next commit would bring ours back.
        written = [unit_io.destination(signal) for signal in ledger.was() if signal in ledger.known]
        await self._align(GATEWAY, [each for each in written if unit_io.commit(each) and unit_io.inlet(each) != each])
        for signal in sorted(ledger.known.keys() & ledger.staged):
            destination, inlet = unit_io.destination(signal), unit_io.inlet(signal)
            await self._restage(GATEWAY, inlet, await unit_io.good_value(destination))
            if inlet == destination:
                await self._align(GATEWAY, unit_io.committed_with(signal))
                await self._commit(signal)
        ledger.staged.clear()

    async def set_owner(self, old: int, new: int) -> None:
        """Claiming needs an approval and a working store; releasing needs neither."""
        sent = Sent(self.unit_io.owner, old, new)
        if not new:
            self.journal.note(GATEWAY, "write_intent", **self._intent(sent), restore=True)
        elif self.grant:
            self.journal.commit(GATEWAY, "write_intent", **self._intent(sent), approval=self.grant.hash)
        else:
            raise AbortError("approval", f"{sent.signal} cannot be written: there is no live approval")
        await self._send(GATEWAY, sent, None)

    async def pulse(self, signal: str, value: float) -> None:
        """Writes a handshake counter, which moves nothing in the process. The log notes when each starts."""
        if signal not in self._handshake:
            raise AbortError("approval", f"{signal} is not a handshake tag")
        try:
            if not self.unit_io.channel.port.connected:
                await self.unit_io.channel.connect()
            await self.unit_io.channel.write(signal, value)
        except WriteRefusedError as error:
            raise WriteFailedError(f"{signal} was refused: {error}") from error

    def _open(self, signal: str, old: float, new: float) -> Sent:
        ledger, values = self.ledger, self.readings.values
        for loop in self.unit_io.signal_map.loops:
            if signal == loop.mode:
                ledger.handover |= {each: values[each] for each in (loop.op, loop.sp) if each in values}
        if self.unit_io.tags[self.unit_io.destination(signal)].companions():
            ledger.staged.append(signal)
        ledger.open.append(Sent(signal, old, new))
        ledger.written_at = stamp()
        return ledger.open[-1]

    def _withdraw(self, sent: Sent) -> None:
        """Forgets a write that is sure not to have reached the controller."""
        self.ledger.open = [each for each in self.ledger.open if each is not sent]
        if sent.signal in self.ledger.staged:
            self.ledger.staged.remove(sent.signal)

    def _intent(self, sent: Sent) -> dict[str, Any]:
        return {"signal": sent.signal, "tag": self.unit_io.address(sent.signal), "old": sent.old, "new": sent.new}

    def _order_free_with(self, signal: str) -> tuple[str, ...]:
        """A test's moves are undone in one write each. Settings and modes must go back the way they came."""
        if signal in self.unit_io.op:
            return (signal,)
        return (*self.unit_io.sp, *self.unit_io.load)

    async def _restage(self, actor: str, inlet: str, running: float) -> None:
        """Writes the value that is running already, so it moves nothing."""
        self.journal.note(actor, "restaged", signal=inlet, value=running)
        await self.unit_io.channel.write(inlet, running)

    async def _align(self, actor: str, signals: Sequence[str]) -> None:
        """Leaves nothing at their write addresses that a commit could take up."""
        for inlet, running in (await stale_inlets(self.unit_io, signals)).items():
            await self._restage(actor, inlet, running)

    async def _commit(self, signal: str) -> None:
        if commit := self.unit_io.commit(signal):
            try:
                await self.unit_io.channel.write(*commit)
            except (WriteRefusedError, LinkError) as error:
                # The value itself has gone out, so this is no refusal of the write.
                raise LinkError(f"its commit failed: {error}") from error

    async def _send(self, actor: str, sent: Sent, meanwhile: Meanwhile | None) -> None:
        answer, seen, refused = "accepted", None, False
        try:
            await self._align(actor, self.unit_io.committed_with(sent.signal))
            await self.unit_io.channel.write(self.unit_io.inlet(sent.signal), sent.new)
            await self._commit(sent.signal)
            sent.answered = True
        except WriteRefusedError as error:
            answer, refused = f"refused: {error}", True
        except NotSentError as error:
            answer, refused = f"not sent: {error}", True
        except LinkError as error:
            answer = f"unknown: {error}"
        finally:
            self.readings.note_sent(sent)
        try:
            if refused:
                self._withdraw(sent)
                seen = self.readings.values.get(sent.signal)
            else:
                seen = await self._read_back(sent, meanwhile)
        finally:
            self.last_write = self.clock.now()
            self.journal.note(actor, "write", **self._intent(sent), answer=answer, read_back=seen)
        uncommitted = not sent.answered and self.unit_io.commit(sent.signal)
        if refused or uncommitted or seen is None or not self.unit_io.same(sent.signal, seen, sent.new):
            shown = "nothing" if seen is None else f"{seen:g}"
            raise WriteFailedError(f"{sent.signal} was written as {sent.new:g} and reads back {shown} ({answer})")
        self.ledger.staged = [signal for signal in self.ledger.staged if signal != sent.signal]
        unit = self.unit_io.unit
        if not unit.paced and unit.sample > 2 * unit.scan_time:
            # The next sample would come too late to tell the controller's answer from an operator's change.
            await self.clock.wait_scan()
            with suppress(LinkError):
                await self.readings.look()

    async def _read_back(self, sent: Sent, meanwhile: Meanwhile | None) -> float | None:
        """A controller may show a write a scan late, and a server's cache many seconds late."""
        seen, failed, pause, end = None, 0, PAUSE, time.monotonic() + self.unit_io.write_window
        while failed < FAILED_LOOKS:
            try:
                seen = (await self.readings.look()).get(sent.signal)
                if seen is not None and (self.unit_io.same(sent.signal, seen, sent.new) or sent.shown):
                    break
                failed += seen is None or not sent.answered
                if time.monotonic() >= end or (seen is not None and not self.unit_io.same(sent.signal, seen, sent.old)):
                    break
                if self.unit_io.unit.paced:
                    await self.clock.wait_scan()
            except LinkError:
                failed, pause = failed + 1, LONGEST_PAUSE
            await asyncio.sleep(pause)
            pause = min(2 * pause, LONGEST_PAUSE)
            if meanwhile:
                await meanwhile()
        return seen
