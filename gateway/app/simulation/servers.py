"""Builds a simulator's server from a connection of a site file."""

from collections.abc import Callable, Mapping
from contextlib import AbstractAsyncContextManager
from typing import Any

from gateway.site.connections import Connection
from gateway.site.modbus import ModbusConnection
from gateway.site.opcua import OpcUaConnection
from gateway.site.tags import Tag
from plants_sim.errors import SetupError
from plants_sim.faults import Link
from plants_sim.points import Point

Server = AbstractAsyncContextManager[object]


def build_server(connection: Connection, tags: Mapping[str, Tag], points: Mapping[str, Point], link: Link) -> Server:
    """Raises SetupError, as does entering the server. Its library is imported only now."""
    for signal, tag in tags.items():
        try:
            connection.check_tag(tag)
        except ValueError as error:
            raise SetupError(f"tag {signal}: {error}") from error
    scaled = {signal: points[signal].scaled(tag.scale, tag.offset) for signal, tag in tags.items()}
    return SERVERS[connection.protocol](connection, tags, scaled, link)


def _opcua(connection: OpcUaConnection, tags: Mapping[str, Tag], points: Mapping[str, Point], link: Link) -> Server:
    from plants_sim.servers.opcua import NodeEntry, serve_opcua

    entries = [NodeEntry(signal, points[signal], *connection.locate(tag)) for signal, tag in tags.items()]
    return serve_opcua(*connection.endpoint, entries, link)


def _modbus(connection: ModbusConnection, tags: Mapping[str, Tag], points: Mapping[str, Point], link: Link) -> Server:
    from plants_sim.servers.modbus import serve_modbus
    from plants_sim.servers.registers import RegisterEntry

    if connection.framing != "tcp":
        raise SetupError(f'the simulator serves only framing = "tcp", not "{connection.framing}"')
    entries = []
    for signal, tag in tags.items():
        area, start, _ = connection.locate(tag)
        order = tag.order or connection.order
        entries.append(RegisterEntry(signal, points[signal], area, start, tag.type, order))
    return serve_modbus(*connection.endpoint, connection.unit_id, entries, link)


SERVERS: dict[str, Callable[[Any, Mapping[str, Tag], Mapping[str, Point], Link], Server]] = {
    "opcua": _opcua,
    "modbus": _modbus,
}
