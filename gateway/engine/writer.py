"""The one path by which anything is written to a controller."""

import asyncio
import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

from gateway.engine.clocks import Clock, PacedClock, WallClock
from gateway.engine.errors import AbortError, WriteFailedError
from gateway.engine.journal import Journal
from gateway.engine.ledger import Change
from gateway.engine.wiring import Wiring
from gateway.links.port import LinkError, WriteRefusedError
from gateway.store.accounts import GATEWAY

READ_BACK_TRIES = 4
UNKNOWN_PAUSE = 0.3
"""Seconds between attempts to learn what became of a write that got no answer."""
HANDSHAKE_ROLES = ("step", "heartbeat")


@dataclass(frozen=True)
class Grant:
    """A used approval: who gave it, for which plan or proposal, and the range of each signal that it covers."""

    actor: str
    hash: str
    ranges: Mapping[str, tuple[float, float]]


class Writer:
    """With no grant it can only put back what the ledger says was there."""

    def __init__(self, wiring: Wiring, journal: Journal, grant: Grant | None = None) -> None:
        self.wiring, self.journal, self.ledger, self.grant = wiring, journal, journal.ledger, grant
        self.expected: dict[str, float] = {}
        """What each watched signal should read."""
        unit = wiring.unit
        self.clock: Clock = WallClock(unit.sample * wiring.seconds, unit.scan_time * wiring.seconds)
        self.last_write = 0.0
        """By the clock."""
        self._sent = 0.0
        self._handshake = {unit.signal(None, role) for role in HANDSHAKE_ROLES}

    async def start_clock(self) -> None:
        """A paced unit gets a paced clock, once it has proved to be a simulator."""
        if self.wiring.unit.paced and not isinstance(self.clock, PacedClock):
            if not await self.wiring.is_simulator():
                raise AbortError("preflight", "the site file asks for pacing, but this is not a bundled simulator")
            signal = self.wiring.unit.signal(None, "step")
            counter = await self.wiring.read(signal)
            self.journal.note(GATEWAY, "counter_started", signal=signal, tag=self.wiring.address(signal))
            self.clock = PacedClock(partial(self.pulse, signal), 0 if counter.problem else counter.value)

    async def change(self, signal: str, value: float) -> None:
        """Checks the write against the approval, makes it undoable, sends it once and reads it back."""
        if self.grant is None:
            raise AbortError("approval", f"{signal} cannot be written: there is no live approval")
        if signal not in self.grant.ranges:
            raise AbortError("approval", f"{signal} cannot be written: the approval does not cover it")
        low, high = self.grant.ranges[signal]
        if not math.isfinite(value) or not self.wiring.same(signal, value, min(max(value, low), high)):
            raise AbortError("approval", f"{signal} = {value:g} is outside its approved range {low:g} to {high:g}")
        old, value = self.expected[signal], self.wiring.channel.port.rounding(signal).nearest(value)
        if self.wiring.same(signal, old, value):
            return
        await self._mind_tracking(signal, value)
        self.ledger.enter(Change(signal, old, value), self._order_free_with(signal))
        intent = self._intent(signal, old, value)
        self.journal.commit(self.grant.actor, "write_intent", **intent, approval=self.grant.hash)
        await self._send(self.grant.actor, intent)

    async def revert(self, change: Change, current: float) -> None:
        """Puts one old value back. It goes ahead even if the store cannot be written."""
        await self._mind_tracking(change.signal, change.old)
        self.ledger.unsettled.add(change.signal)
        self.journal.save()
        intent = self._intent(change.signal, current, change.old)
        self.journal.note(GATEWAY, "write_intent", **intent, restore=True)
        await self._send(GATEWAY, intent)
        if change.signal in self.wiring.mode:
            loop = self.wiring.mode.index(change.signal)
            if change.old == self.wiring.mode_code(loop, auto=True):
                # Back in auto, the output is the controller's to move.
                self.expected.pop(self.wiring.op[loop], None)

    async def set_owner(self, old: int, new: int) -> None:
        """Claiming needs an approval and a working store; releasing needs neither."""
        signal = self.wiring.owner
        intent = self._intent(signal, old, new)
        if not new:
            self.journal.note(GATEWAY, "write_intent", **intent, restore=True)
        elif self.grant:
            self.journal.commit(GATEWAY, "write_intent", **intent, approval=self.grant.hash)
        else:
            raise AbortError("approval", f"{signal} cannot be written: there is no live approval")
        await self._send(GATEWAY, intent)

    async def pulse(self, signal: str, value: float) -> None:
        """Writes a handshake counter, which moves nothing in the process. The log notes when each starts."""
        if signal not in self._handshake:
            raise AbortError("approval", f"{signal} is not a handshake tag")
        try:
            await self.wiring.channel.write(signal, value)
        except WriteRefusedError as error:
            raise WriteFailedError(f"{signal} was refused: {error}") from error

    def settle(self) -> None:
        """Call when a reading taken a scan after the last write shows what is expected."""
        self.ledger.unsettled.clear()
        self.journal.save()

    async def take_stock(self) -> None:
        """After a failure, learns what the unsettled writes came to, so that an operator's later change shows."""
        if not self.ledger.unsettled:
            return
        signals = tuple(self.ledger.unsettled)
        with suppress(LinkError, AbortError):
            if not self.clock.scans_since(self._sent):
                await self.clock.wait_scan()
            readings = zip(signals, await self.wiring.channel.read(signals), strict=True)
            self.settle_at({signal: reading.value for signal, reading in readings if not reading.problem})

    def settle_at(self, values: Mapping[str, float]) -> None:
        """Call with what unsettled signals read a scan after their last write."""
        self.ledger.residue |= values
        self.ledger.unsettled -= values.keys()
        self.journal.save()

    async def _mind_tracking(self, signal: str, value: float) -> None:
        """Before a change of mode, notes what it will do to a setpoint that tracks the PV."""
        wiring, tracked = self.wiring, self.ledger.tracked
        if signal not in wiring.mode:
            return
        loop = wiring.mode.index(signal)
        setpoint = wiring.sp[loop]
        if value == wiring.mode_code(loop, auto=True):
            self.ledger.unsettled |= {setpoint} & tracked.keys()
        elif wiring.unit.loops[loop].setpoint_tracking:
            tracked.setdefault(setpoint, await wiring.good_value(setpoint))
            self.expected.pop(setpoint, None)

    def _intent(self, signal: str, old: float, new: float) -> dict[str, Any]:
        return {"signal": signal, "tag": self.wiring.address(signal), "old": old, "new": new}

    def _order_free_with(self, signal: str) -> tuple[str, ...]:
        """A test's moves are undone in one write each. Settings and modes must go back the way they came."""
        if signal in self.wiring.op:
            return (signal,)
        return (*self.wiring.sp, *self.wiring.load)

    async def _send(self, actor: str, intent: dict[str, Any]) -> None:
        signal, value, answer = intent["signal"], intent["new"], "accepted"
        try:
            await self.wiring.channel.write(self.wiring.destination(signal), value)
        except WriteRefusedError as error:
            answer = f"refused: {error}"
        except LinkError as error:
            answer = f"unknown: {error}"
            await asyncio.sleep(UNKNOWN_PAUSE)
        self._sent = self.clock.now()
        read_back = await self._read_back(signal, value)
        self.last_write = self.clock.now()
        self.journal.note(actor, "write", **intent, answer=answer, read_back=read_back)
        if read_back is None or not self.wiring.same(signal, read_back, value):
            if self.clock.scans_since(self._sent):
                await self.take_stock()
            shown = "nothing" if read_back is None else f"{read_back:g}"
            raise WriteFailedError(f"{signal} was written as {value:g} and reads back {shown} ({answer})")
        self.expected[signal] = value

    async def _read_back(self, signal: str, wanted: float) -> float | None:
        """Some controllers show a write only after their next scan."""
        seen = None
        for _ in range(READ_BACK_TRIES):
            try:
                reading = await self.wiring.read(signal)
                if not reading.problem:
                    if seen is not None or self.wiring.same(signal, reading.value, wanted):
                        return reading.value
                    seen = reading.value
                await self.clock.wait_scan()
            except LinkError:
                await asyncio.sleep(UNKNOWN_PAUSE)
        return seen
