"""Choosing and opening a site's connections."""

from collections.abc import Hashable
from typing import Any

from gateway.errors import InputError
from gateway.links.port import Port
from gateway.links.registry import open_port
from gateway.site.schema import Site


def with_protocol(site: Site, protocol: str | None) -> Site:
    """Moves each unit that uses another protocol to the first connection of this one."""
    if protocol is None:
        return site
    offered = [name for name, connection in site.connections.items() if connection.protocol == protocol]
    if not offered:
        raise InputError(f"connection: the site has none with protocol {protocol}")
    units = tuple(
        unit if unit.connection in offered else unit.model_copy(update={"connection": offered[0]})
        for unit in site.units
    )
    moved = site.model_copy(update={"units": units})
    try:
        moved.check_tags()
    except ValueError as error:
        raise InputError(str(error)) from error
    return moved


def ports_for(site: Site) -> dict[str, Port]:
    """One for each connection that a unit uses; none is connected yet."""
    used = dict.fromkeys(unit.connection for unit in site.units)
    lines: dict[Hashable, Any] = {}
    return {name: open_port(site.connections[name], site.signals_on(name), lines) for name in used}
