"""Builds a simulator's server from the connections of a site file that lead to it."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import AbstractAsyncContextManager
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

from gateway.site.connections import Connection
from gateway.site.modbus import ModbusConnection
from gateway.site.opcua import OpcUaConnection
from gateway.site.tags import COMMIT, WRITE, Commit, Tag
from plants_sim.errors import SetupError
from plants_sim.faults import Link
from plants_sim.packing import Inlet, commit_register, packed_word
from plants_sim.points import Point

if TYPE_CHECKING:
    from plants_sim.servers.opcua import NodeEntry

Server = AbstractAsyncContextManager[object]


class Served(NamedTuple):
    """A value as it is stored: in raw counts, and a whole word where tags are bits of it."""

    signal: str
    tag: Tag
    point: Point


def with_inlets(
    tags: Mapping[str, Tag], points: Mapping[str, Point], place: Callable[[Tag], Hashable]
) -> dict[str, Point]:
    """A point for each tag, write addresses and commit registers too. Tags in one `place` share a commit."""
    own = {signal: points[signal] for signal in tags if signal in points}
    commits: defaultdict[Hashable, list[tuple[float, Inlet]]] = defaultdict(list)
    registers: dict[Hashable, Point] = {}
    for signal in [signal for signal in own if tags[signal].companions()]:
        commit, own_address = tags.get(signal + COMMIT), signal + WRITE in tags
        inlet = Inlet(own[signal], own_address=own_address, waits=commit is not None)
        own[signal] = replace(own[signal], store=None)
        own[signal + WRITE if own_address else signal] = inlet.point
        if isinstance(commit, Commit):
            commits[place(commit)].append((commit.value, inlet))
            own[signal + COMMIT] = registers.setdefault(place(commit), commit_register(commits[place(commit)]))
    return own


def build_server(
    devices: Sequence[tuple[Connection, Mapping[str, Tag]]], points: Mapping[str, Point], link: Link
) -> Server:
    """For connections with one endpoint. Raises SetupError, as does entering the server."""
    served = [(connection, _stored(connection, tags, points)) for connection, tags in devices]
    return SERVERS[devices[0][0].protocol](served, link)


def _stored(connection: Connection, tags: Mapping[str, Tag], points: Mapping[str, Point]) -> list[Served]:
    for signal, tag in tags.items():
        try:
            connection.check_tag(tag)
        except ValueError as error:
            raise SetupError(f"tag {signal}: {error}") from error
    points = with_inlets(tags, points, lambda tag: frozenset(connection.places(tag)))
    stored: list[Served] = []
    words: defaultdict[Hashable, list[Served]] = defaultdict(list)
    # Several tags may name one commit register, which is served once.
    for signal in {id(points[signal]): signal for signal in tags}.values():
        tag = tags[signal]
        word = frozenset(connection.places(tag.model_copy(update={"bit": None})))
        (stored if tag.bit is None else words[word]).append(
            Served(signal, tag, points[signal].scaled(tag.scale, tag.offset))
        )
    for fields in words.values():
        signal, tag, _ = fields[0]
        kind = tag.type if connection.protocol == "modbus" else "int32"
        parts = [(each.tag.bit_numbers, each.point) for each in fields]
        stored.append(Served(signal, tag.holding(()), packed_word(parts, int(kind[-2:]), signed=kind[0] == "i")))
    return stored


def _opcua(devices: Sequence[tuple[OpcUaConnection, list[Served]]], link: Link) -> Server:
    from plants_sim.servers.opcua import serve_opcua

    def entries() -> list["NodeEntry"]:
        return [entry for connection, served in devices for entry in _nodes(connection, served)]

    return serve_opcua([each.endpoint for each in devices[0][0].servers], entries, link)


def _nodes(connection: OpcUaConnection, served: list[Served]) -> list["NodeEntry"]:
    from plants_sim.servers.opcua import NodeEntry
    from plants_sim.servers.variables import Array, Scalar, Structure

    entries = []
    groups: dict[object, tuple[Served, dict[Any, Scalar]]] = {}
    for each in served:
        tag, scalar = each.tag, Scalar(each.point, each.tag.modes)
        if tag.member and tag.index is not None:
            raise SetupError(f"tag {each.signal}: the simulator serves index or member, but not both in one tag")
        if (part := tag.member or tag.index) is None:
            entries.append(NodeEntry(each.signal, scalar, *connection.locate(tag)))
        elif (
            groups.setdefault((connection.locate(tag), type(part)), (each, {}))[1].setdefault(part, scalar)
            is not scalar
        ):
            raise SetupError(f"tag {each.signal}: another tag means the same part of its node")
    for (signal, tag, _), parts in groups.values():
        entries.append(NodeEntry(signal, Structure(parts) if tag.member else Array(parts), *connection.locate(tag)))
    return entries


def _modbus(devices: Sequence[tuple[ModbusConnection, list[Served]]], link: Link) -> Server:
    from plants_sim.servers.modbus import serve_modbus
    from plants_sim.servers.registers import RegisterEntry

    units = defaultdict(list)
    for connection, served in devices:
        if connection.framing != "tcp":
            raise SetupError(f'the simulator serves only framing = "tcp", not "{connection.framing}"')
        for signal, tag, point in served:
            area, start, _ = connection.locate(tag)
            order = tag.order or connection.order
            units[connection.unit_id].append(RegisterEntry(signal, point, area, start, tag.type, order))
    return serve_modbus(*devices[0][0].endpoint, units, link)


SERVERS: dict[str, Callable[[Any, Link], Server]] = {
    "opcua": _opcua,
    "modbus": _modbus,
}
