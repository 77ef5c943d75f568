"""Keeps an eye on the plant between sessions."""

import asyncio
from contextlib import suppress

from gateway.engine.service import Gateway
from gateway.engine.wiring import Wiring
from gateway.links.port import LinkError

PROBE_EVERY = 1.0
"""Seconds."""


async def watch_links(gateway: Gateway) -> None:
    """Reads one tag on each connection now and then, so that a lost link shows and is mended."""

    async def probe(wiring: Wiring) -> None:
        while True:
            with suppress(LinkError):
                await wiring.read(wiring.pv[0])
            gateway.store.audit.catch_up()
            await asyncio.sleep(PROBE_EVERY)

    await asyncio.gather(*map(probe, {each.channel: each for each in gateway.units.values()}.values()))
