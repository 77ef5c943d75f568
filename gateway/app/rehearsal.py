"""A whole session in memory, through the same engine as a real one."""

import asyncio
from collections.abc import Callable

from gateway.app.simulation.site import SimulatedSite
from gateway.engine.documents import Session
from gateway.engine.planning.drafting import Options
from gateway.engine.running.workers import InlineWorker
from gateway.engine.service import Gateway
from gateway.errors import InputError
from gateway.site.schema import Site
from gateway.store.store import Store

ACTOR = "rehearsal"


def for_rehearsal(site: Site, unit_name: str | None) -> Site:
    """The site cut down to one simulated unit, paced."""
    units = [unit for unit in site.units if unit.simulator and unit_name in (None, unit.name)]
    if not units:
        which = f"unit {unit_name!r}" if unit_name else "unit"
        raise InputError(f"simulator: no {which} has a [unit.simulator], so there is no plant to rehearse on")
    unit = units[0]
    assert unit.simulator
    paced = unit.simulator.model_copy(update={"paced": True})
    # Computing in line would starve the heartbeat, and here no plant needs a watchdog.
    tags = unit.tags.model_copy(update={"heartbeat": None, "owner": None})
    guards = unit.guards.model_copy(update={"allow_manual_without_watchdog": True})
    unit = unit.model_copy(update={"simulator": paced, "tags": tags, "guards": guards})
    return site.model_copy(update={"units": (unit,)})


async def rehearse(
    site: Site,
    options: Options,
    unit: str | None = None,
    on_progress: Callable[[Session], None] = lambda _: None,
) -> tuple[Gateway, int]:
    """Returns the gateway, whose store holds everything, and the session's id."""
    site = for_rehearsal(site, unit)
    ports = {site.units[0].connection: SimulatedSite(site, options.seed).port()}
    gateway = Gateway(site, Store(None), ports, InlineWorker)
    session = await gateway.plan(site.units[0].name, ACTOR, options)
    await gateway.approve(session, ACTOR, gateway.record(session).plan_hash, automatic=True)
    finished = asyncio.ensure_future(gateway.finished(session))
    while not finished.done():
        on_progress(gateway.describe(session))
        await asyncio.wait([finished], timeout=0.2)
    await finished
    return gateway, session
