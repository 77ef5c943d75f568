"""A read-only look at every unit of a site."""

import asyncio
from typing import Any

from gateway.app.sites import ports_for
from gateway.engine.meaning import shared_tags
from gateway.engine.planning.inspection import inspect
from gateway.links.channel import Channel
from gateway.links.unit_io import UnitIO
from gateway.site.schema import Site


async def inspect_site(site: Site) -> list[dict[str, Any]]:
    channels = {name: Channel(name, port) for name, port in ports_for(site).items()}
    unit_ios = [UnitIO(site, unit, channels[unit.connection]) for unit in site.units]
    try:
        reports = await asyncio.gather(*map(inspect, unit_ios))
        return [report | {"warnings": shared} for report, shared in zip(reports, shared_tags(unit_ios), strict=True)]
    finally:
        for channel in channels.values():
            await channel.port.close()
