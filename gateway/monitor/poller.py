"""Reads all loops of one connection, a chunk at a time, so that a session never waits for more than one chunk."""

import asyncio
import time
from collections.abc import Container, Sequence
from contextlib import suppress

from gateway.links.channel import Channel
from gateway.links.port import LinkError
from gateway.monitor.loop import WatchedLoop

LOOPS_PER_READ = {"opcua": 50, "modbus": 2}
"""Modbus may need a request for each tag, on a slow line."""


class Chunk:
    def __init__(self, loops: Sequence[WatchedLoop]) -> None:
        self.loops = loops
        self.signals = tuple(signal for each in loops for signal in each.signals)


class Poller:
    def __init__(self, channel: Channel, loops: Sequence[WatchedLoop], held: Container[str]) -> None:
        """`held` has the names of the units that sessions hold, at any moment."""
        site = loops[0].unit_io.site
        size = site.monitor.loops_per_read or LOOPS_PER_READ[site.connections[channel.name].protocol]
        self._channel, self._held, self._period = channel, held, site.monitor.period
        self._chunks = [Chunk(loops[at : at + size]) for at in range(0, len(loops), size)]
        self.taken = self.missed = 0
        """Samples, one for each loop and period."""

    async def run(self) -> None:
        # Finding thousands of tags takes a while, and no sample is due before that.
        with suppress(LinkError):
            await self._channel.connect()
        start = time.monotonic()
        while True:
            for k, chunk in enumerate(self._chunks):
                await asyncio.sleep(start + self._period * k / len(self._chunks) - time.monotonic())
                await self._read(chunk)
            start += self._period
            if (lost := int((time.monotonic() - start) / self._period)) > 0:
                start += lost * self._period
                for chunk in self._chunks:
                    self._miss(chunk, lost)

    async def _read(self, chunk: Chunk) -> None:
        held_before = [each.unit in self._held for each in chunk.loops]
        try:
            values = [reading.value for reading in await self._channel.read(chunk.signals)]
        except LinkError:
            self._miss(chunk, 1)
            return
        width = len(values) // len(chunk.loops)
        for k, each in enumerate(chunk.loops):
            each.take(values[k * width : (k + 1) * width], held=held_before[k] or each.unit in self._held)
        self.taken += len(chunk.loops)

    def _miss(self, chunk: Chunk, samples: int) -> None:
        self.missed += samples * len(chunk.loops)
        for each in chunk.loops:
            each.miss(samples, held=each.unit in self._held)
