"""What lies between the gateway and the simulated controller. It outlives a gateway, as a real network does."""

import asyncio
import time
from contextlib import suppress

from gateway.links.port import LinkError, Reading, WriteRefusedError

LATENCY, TIMEOUT = 0.005, 0.4
"""Seconds."""


class Network:
    """Reads come from a cache refreshed every `lag` seconds, and the mode follows its target `late_mode` late."""

    def __init__(self, plant, signals, lag, late_mode, on_send):
        self._plant, self._port, self._signals, self._on_send = plant, plant.port(), tuple(signals), on_send
        self._lag, self._late_mode = lag, late_mode
        self._cache, self._cached_at, self._targets, self._tasks = {}, -1e9, [], set()
        self.down_until = self.delaying_until = self.delay = 0.0
        self.connected = False

    def rounding(self, signal):
        return self._port.rounding(signal)

    async def unwritable(self, signals):
        return await self._port.unwritable(signals)

    async def connect(self):
        await self._travel()
        self.connected = True

    async def close(self):
        self.connected = False

    async def read(self, signals):
        await self._travel()
        if time.monotonic() - self._cached_at >= self._lag:
            await self._port.connect()
            self._cache = dict(zip(self._signals, await self._port.read(self._signals), strict=True))
            self._cache |= {signal: Reading(value) for signal, value in self._targets}
            self._cached_at = time.monotonic()
        return [self._cache[signal] for signal in signals]

    async def write(self, signal, value):
        self._on_send(signal, value)
        await self._travel()
        if time.monotonic() < self.delaying_until:
            self._later(self.delay, self._arrive(signal, value))
            await self._time_out()
        try:
            await self._arrive(signal, value)
        except LinkError:
            await self._time_out()

    async def _arrive(self, signal, value):
        if self._late_mode and signal.endswith("_target"):
            self._targets.append((signal, value))
            self._later(self._late_mode, self._land(signal, value, self._targets))
        else:
            await self._land(signal, value)

    async def _land(self, signal, value, waiting=None):
        if waiting:
            del waiting[0]
        await self._port.connect()
        await self._port.write(signal, value)

    def _later(self, seconds, landing):
        async def land():
            await asyncio.sleep(seconds)
            with suppress(LinkError, WriteRefusedError):
                await landing

        self._tasks.add(task := asyncio.create_task(land()))
        task.add_done_callback(self._tasks.discard)

    async def _travel(self):
        await asyncio.sleep(LATENCY)
        if time.monotonic() < self.down_until:
            await self._time_out()

    async def _time_out(self):
        await asyncio.sleep(TIMEOUT)
        self.connected = False
        raise LinkError("no answer in time")
