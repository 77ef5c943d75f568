"""A read-only look at every unit of a site."""

import asyncio
from typing import Any

from gateway.app.sites import ports_for
from gateway.engine.meaning import shared_tags
from gateway.engine.planning.cache_lag import judge_lag, measure_lag
from gateway.engine.planning.inspection import inspect
from gateway.links.channel import Channel
from gateway.links.unit_io import UnitIO
from gateway.site.schema import Site


async def inspect_site(site: Site) -> list[dict[str, Any]]:
    channels = {name: Channel(name, port) for name, port in ports_for(site).items()}
    unit_ios = [UnitIO(site, unit, channels[unit.connection]) for unit in site.units]
    try:
        reports = await asyncio.gather(*map(inspect, unit_ios))
        readable = [unit_io for unit_io, report in zip(unit_ios, reports, strict=True) if report["tags"]]
        groups = [[each for each in readable if each.channel is channel] for channel in channels.values()]
        lags = dict(zip(channels, await asyncio.gather(*map(measure_lag, groups)), strict=True))
        for unit_io, report, shared in zip(unit_ios, reports, shared_tags(unit_ios), strict=True):
            lag = lags[unit_io.channel.name]
            problems, warnings = judge_lag(unit_io, lag)
            report["problems"] += problems
            report["warnings"] += [*warnings, *shared, *unit_io.connection.warnings]
            report["cache_lag"] = lag.seconds if lag and lag.changed else None
        return reports
    finally:
        for channel in channels.values():
            await channel.port.close()
