"""The gateway's side of the watchdog: a token that claims the unit, and a heartbeat that proves it alive."""

import asyncio
import itertools
import secrets
from contextlib import suppress

from gateway.engine.clocks import COUNTER_WRAP
from gateway.engine.writing.writer import Writer
from gateway.errors import AbortError
from gateway.links.port import LinkError
from gateway.store.accounts import GATEWAY

BEATS_A_TIMEOUT = 5


class Handshake:
    """On a unit with no watchdog tags it does nothing."""

    def __init__(self, writer: Writer) -> None:
        self._writer, self._unit_io, self._ledger = writer, writer.unit_io, writer.ledger
        self._heart: asyncio.Task[None] | None = None

    async def claim(self) -> None:
        """Arms the watchdog, which saves the values to go back to. Call it before the first change."""
        unit_io = self._unit_io
        if not unit_io.has_watchdog:
            return
        if owner := await self._owner():
            raise AbortError("preflight", f"another gateway holds the unit: {unit_io.owner} reads {owner:g}")
        self._ledger.token = secrets.randbelow(COUNTER_WRAP - 1) + 1
        self._writer.journal.note(
            GATEWAY, "counter_started", signal=unit_io.heartbeat, tag=unit_io.address(unit_io.heartbeat)
        )
        # A slow server may take longer to show the claim than the watchdog waits.
        self._heart = asyncio.create_task(self._beat())
        await self._writer.set_owner(0, self._ledger.token)
        # The watchdog must have saved its values before any of them changes, and a rival's claim must show.
        await self._writer.clock.wait_scan()
        if await self._owner() != self._ledger.token:
            raise AbortError("preflight", "another gateway claimed the unit at the same moment")
        self._ledger.armed = True

    async def release(self) -> None:
        """Disarms the watchdog. Safe to repeat."""
        if self._ledger.token:
            # An owner of 0 must not pass for the watchdog's doing after a crash.
            self._ledger.armed = False
            self._writer.journal.save()
            if await self._owner() == self._ledger.token:
                await self._writer.set_owner(self._ledger.token, 0)
            self._ledger.token = 0
            self._writer.journal.save()
        self.fall_silent()

    def fall_silent(self) -> None:
        """Stops the heartbeat, so that the watchdog takes over."""
        if self._heart:
            self._heart.cancel()

    async def _owner(self) -> float:
        return await self._unit_io.good_value(self._unit_io.owner)

    async def _beat(self) -> None:
        for count in itertools.count():
            with suppress(LinkError, AbortError):
                await self._writer.pulse(self._unit_io.heartbeat, count % (COUNTER_WRAP - 1) + 1)
            await asyncio.sleep(self._unit_io.unit.guards.watchdog_timeout / BEATS_A_TIMEOUT)
