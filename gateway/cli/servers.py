"""`tunegate sim` and `tunegate serve`."""

import asyncio
import gc
import os
import sys
import threading
from pathlib import Path
from typing import Annotated

import structlog
import typer

from gateway.app.log_setup import configure_logging
from gateway.app.signals import on_stop_signals
from gateway.cli.common import DEFAULT_STATE, SiteFile, StateFolder, naming
from gateway.site.loading import load_site
from gateway.site.schema import Site

app = typer.Typer()
log = structlog.get_logger()
Tethered = Annotated[bool, typer.Option(hidden=True, help="Stop when standard input closes.")]


def stop_event(tethered: bool) -> asyncio.Event:
    """Set by Ctrl-C, SIGTERM or a closed terminal. A repeated signal does not cut a restore short."""
    stop, loop = asyncio.Event(), asyncio.get_running_loop()
    on_stop_signals(lambda *_: loop.call_soon_threadsafe(stop.set))

    def wait_for_parent() -> None:
        os.read(sys.stdin.fileno(), 1)
        loop.call_soon_threadsafe(stop.set)

    if tethered:
        threading.Thread(target=wait_for_parent, daemon=True).start()
    return stop


async def _simulate(site: Site, tethered: bool) -> None:
    from gateway.app.simulation.site import SimulatedSite

    stop = stop_event(tethered)
    async with SimulatedSite(site).serve():
        gc.freeze()  # Or a full collection over the address space would delay answers.
        log.info("simulator_ready", site=site.name, connections=list(site.connections))
        await stop.wait()


async def _serve(site: Site, state: Path, tethered: bool) -> None:
    stop = stop_event(tethered)
    from gateway.app.daemon import run_daemon

    await run_daemon(site, state, stop)


@app.command()
def sim(file: SiteFile, tethered: Tethered = False) -> None:
    """Serve the site's bundled plant on its loopback endpoints."""
    site = load_site(file)
    configure_logging("info", daemon=True)
    with naming(file):
        asyncio.run(_simulate(site, tethered))


@app.command()
def serve(file: SiteFile, state: StateFolder = DEFAULT_STATE, tethered: Tethered = False) -> None:
    """Run the daemon. Ctrl-C or SIGTERM restores every unit first."""
    site = load_site(file)
    configure_logging("info", daemon=True)
    asyncio.run(_serve(site, state, tethered))
