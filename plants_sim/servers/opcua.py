"""An OPC UA server that answers straight from a simulator's points. Clients poll it."""

import logging
import uuid
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from asyncua import Server, ua
from asyncua.server.address_space import AddressSpace, AttributeService

from plants_sim.errors import RefusedError, SetupError
from plants_sim.points import Point
from plants_sim.servers.loopback import cannot_listen, require_loopback
from plants_sim.servers.registers import FLOAT32_MAX

logging.getLogger("asyncua").setLevel(logging.CRITICAL + 1)


@dataclass(frozen=True)
class NodeEntry:
    name: str
    point: Point
    namespace: int | str
    """An index, or a URI."""
    identifier: int | str | uuid.UUID | bytes


def _type(point: Point) -> ua.VariantType:
    return ua.VariantType.Int32 if point.whole else ua.VariantType.Float


@lru_cache(maxsize=1024)
def _data(value: float, kind: ua.VariantType) -> ua.DataValue:
    """Cached, since most points hold one value for long. A missing status means Good."""
    held = int(value) if kind is ua.VariantType.Int32 else min(max(value, -FLOAT32_MAX), FLOAT32_MAX)
    return ua.DataValue(ua.Variant(held, kind), StatusCode=None)


class PointService(AttributeService):
    """As strict as a PLC: a write needs the node's own type, and no timestamp."""

    def __init__(self, space: AddressSpace, points: dict[ua.NodeId, Point]) -> None:
        super().__init__(space)
        self._points = points

    def read(self, params: ua.ReadParameters) -> list[ua.DataValue]:
        return [self._read(item) for item in params.NodesToRead]

    async def write(self, params: ua.WriteParameters, user: Any = None) -> list[ua.StatusCode]:
        return [ua.StatusCode(ua.UInt32(self._write(item))) for item in params.NodesToWrite]

    def _read(self, item: ua.ReadValueId) -> ua.DataValue:
        point = self._points.get(item.NodeId)
        if point is None or item.AttributeId != ua.AttributeIds.Value:
            return self._aspace.read_attribute_value(item.NodeId, ua.AttributeIds(item.AttributeId))
        return _data(point.read(), _type(point))

    def _write(self, item: ua.WriteValue) -> int:
        point, data = self._points.get(item.NodeId), item.Value
        if item.NodeId not in self._aspace:
            return ua.StatusCodes.BadNodeIdUnknown
        if point is None or point.store is None or item.AttributeId != ua.AttributeIds.Value:
            return ua.StatusCodes.BadNotWritable
        if data.SourceTimestamp or data.ServerTimestamp:
            return ua.StatusCodes.BadWriteNotSupported
        if data.Value is None or data.Value.is_array or data.Value.VariantType != _type(point):
            return ua.StatusCodes.BadTypeMismatch
        try:
            point.write(data.Value.Value)
        except RefusedError:
            return ua.StatusCodes.BadOutOfRange
        return ua.StatusCodes.Good


async def _add_nodes(server: Server, entries: Sequence[NodeEntry]) -> dict[ua.NodeId, Point]:
    # Fixed indices come first, so that no URI takes one of them.
    fixed = max(entry.namespace if isinstance(entry.namespace, int) else 0 for entry in entries)
    namespaces = await server.get_namespace_array()
    namespaces += [f"urn:tunegate:sim:{index}" for index in range(len(namespaces), fixed + 1)]
    added: dict[ua.NodeId, NodeEntry] = {}
    for entry in entries:
        if isinstance(entry.namespace, str) and entry.namespace not in namespaces:
            namespaces.append(entry.namespace)
        index = entry.namespace if isinstance(entry.namespace, int) else namespaces.index(entry.namespace)
        node_id = ua.NodeId(entry.identifier, index)  # type: ignore[arg-type]
        if index == 0:
            raise SetupError(f"tag {entry.name}: namespace 0 is the standard's own; use ns=2 or nsu=")
        if node_id in added:
            raise SetupError(f"tags {added[node_id].name} and {entry.name} share a node")
        name = ua.QualifiedName(entry.name, index)
        value = _data(entry.point.read(), _type(entry.point)).Value
        node = await server.nodes.objects.add_variable(node_id, name, value)
        await node.set_writable(entry.point.store is not None)
        added[node_id] = entry
    await server.nodes.namespace_array.write_value(namespaces)
    return {node_id: entry.point for node_id, entry in added.items()}


@asynccontextmanager
async def serve_opcua(host: str, port: int, entries: Sequence[NodeEntry]) -> AsyncIterator[Server]:
    require_loopback(host)
    server = Server()
    await server.init()
    server.set_endpoint(f"opc.tcp://[{host}]:{port}" if ":" in host else f"opc.tcp://{host}:{port}")
    server.set_server_name("tunegate simulator")
    server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
    # With user names on, asyncua lets "admin" in with any password.
    server.set_identity_tokens([ua.AnonymousIdentityToken])
    # The clock's task would hold up every stop by a second.
    server.disable_clock()
    points = await _add_nodes(server, entries)
    try:
        await server.start()
    except OSError as error:
        raise cannot_listen(host, port) from error
    # Starting writes the server's own nodes, which this service would refuse.
    server.iserver.attribute_service = PointService(server.iserver.aspace, points)
    try:
        yield server
    finally:
        await server.stop()
