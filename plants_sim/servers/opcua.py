"""An OPC UA server that answers straight from a simulator's points. Clients poll it."""

import asyncio
import itertools
import logging
import math
import uuid
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any

from asyncua import Server, ua
from asyncua.common.utils import ServiceError
from asyncua.server.address_space import AddressSpace, AttributeService

from plants_sim.background import in_background
from plants_sim.errors import BadQualityError, RefusedError, SetupError, UnansweredError
from plants_sim.faults import Link
from plants_sim.points import Point
from plants_sim.servers.loopback import cannot_listen, require_loopback
from plants_sim.servers.registers import FLOAT32_MAX

READ_LIMIT = ua.NodeId(ua.Int32(ua.ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerRead))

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

    def __init__(self, space: AddressSpace, points: dict[ua.NodeId, Point], link: Link) -> None:
        super().__init__(space)
        self._points, self._link = points, link

    def read(self, params: ua.ReadParameters) -> list[ua.DataValue]:
        if self._link.exceeds("read_limit", len(params.NodesToRead)):
            raise ServiceError(ua.StatusCodes.BadTooManyOperations)
        return [self._read(item) for item in params.NodesToRead]

    async def write(self, params: ua.WriteParameters, user: Any = None) -> list[ua.StatusCode]:
        return [ua.StatusCode(ua.UInt32(self._write(item))) for item in params.NodesToWrite]

    def _read(self, item: ua.ReadValueId) -> ua.DataValue:
        point = self._points.get(item.NodeId)
        if point is None and item.NodeId == READ_LIMIT and (limit := self._link.limit("read_limit")) < math.inf:
            return ua.DataValue(ua.Variant(int(limit), ua.VariantType.UInt32))
        if point is None or item.AttributeId != ua.AttributeIds.Value:
            return self._aspace.read_attribute_value(item.NodeId, ua.AttributeIds(item.AttributeId))
        try:
            return _data(point.read(), _type(point))
        except BadQualityError as error:
            status = ua.StatusCode(ua.UInt32(ua.StatusCodes.BadSensorFailure))
            return ua.DataValue(_data(error.last_value, _type(point)).Value, StatusCode=status)

    def _write(self, item: ua.WriteValue) -> int:
        point, data = self._points.get(item.NodeId), item.Value
        if item.NodeId not in self._aspace:
            return ua.StatusCodes.BadNodeIdUnknown
        if point is None or item.AttributeId != ua.AttributeIds.Value:
            return ua.StatusCodes.BadNotWritable
        sent = data.Value.Value if data.Value else None
        value = float(sent) if isinstance(sent, int | float) else math.nan
        if objection := _objection(point, data):
            point.witness(value)
            return objection
        try:
            point.write(value)
        except RefusedError:
            return ua.StatusCodes.BadOutOfRange
        return ua.StatusCodes.Good


def _objection(point: Point, data: ua.DataValue) -> int | None:
    if point.store is None:
        return ua.StatusCodes.BadNotWritable
    if data.SourceTimestamp or data.ServerTimestamp:
        return ua.StatusCodes.BadWriteNotSupported
    if data.Value is None or data.Value.is_array or data.Value.VariantType != _type(point):
        return ua.StatusCodes.BadTypeMismatch
    return None


def _disturb_sessions(server: Server, link: Link) -> None:
    """Lets the link's faults refuse a client's session, and hold back the answers to its reads and writes."""
    create = server.iserver.create_session

    async def answer(service: Callable[[Any], Awaitable[Any]], params: Any) -> Any:
        try:
            link.receive()
            results = await service(params)
            await link.reply()
        except UnansweredError:
            # asyncua cancels this when the client gives up and disconnects.
            await asyncio.Future()
        return results

    def create_session(*arguments: Any, **options: Any) -> Any:
        if link.hit("outage"):
            raise ServiceError(ua.StatusCodes.BadCommunicationError)
        if link.exceeds("session_limit", len(server.iserver.asyncio_transports)):
            raise ServiceError(ua.StatusCodes.BadTooManySessions)
        session: Any = create(*arguments, **options)
        session.read, session.write = partial(answer, session.read), partial(answer, session.write)
        return session

    server.iserver.create_session = create_session  # type: ignore[method-assign]


async def _act_out_restarts(server: Server, entries: Sequence[NodeEntry], ids: list[ua.NodeId], link: Link) -> None:
    """The listener stays, since building an asyncua server takes seconds. Clients cannot tell."""
    inner, room = server.iserver, server.iserver.max_connections
    for count in itertools.count(1):
        restart = await link.next_restart()
        inner.max_connections = 0
        for transport in list(inner.asyncio_transports):
            transport.close()
        await asyncio.sleep(restart.seconds)
        for node_id in ids:
            await server.nodes.objects.delete_reference(node_id, ua.ObjectIds.HasComponent, bidirectional=False)
        items = [ua.DeleteNodesItem(NodeId=node_id, DeleteTargetReferences=False) for node_id in ids]
        await inner.isession.delete_nodes(ua.DeleteNodesParameters(NodesToDelete=items))
        inner.attribute_service, inner.max_connections = PointService(inner.aspace, {}, link), room
        await asyncio.sleep(restart.value)
        inner.attribute_service = AttributeService(inner.aspace)
        points = await _add_nodes(server, entries, shift=count)
        inner.attribute_service, ids = PointService(inner.aspace, points, link), list(points)


async def _add_nodes(server: Server, entries: Sequence[NodeEntry], shift: int = 0) -> dict[ua.NodeId, Point]:
    """`shift` moves each namespace that is named by its URI to a higher index."""
    # Fixed indices come first, so that no URI takes one of them.
    fixed = max(entry.namespace if isinstance(entry.namespace, int) else 0 for entry in entries)
    namespaces = (await server.get_namespace_array())[:2]
    namespaces += [f"urn:tunegate:sim:{index}" for index in range(len(namespaces), max(fixed, 1) + 1 + shift)]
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
        value = _data(0.0, _type(entry.point)).Value
        node = await server.nodes.objects.add_variable(node_id, name, value)
        await node.set_writable(entry.point.store is not None)
        added[node_id] = entry
    await server.nodes.namespace_array.write_value(namespaces)
    return {node_id: entry.point for node_id, entry in added.items()}


@asynccontextmanager
async def serve_opcua(host: str, port: int, entries: Sequence[NodeEntry], link: Link) -> AsyncIterator[Server]:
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
    server.iserver.attribute_service = PointService(server.iserver.aspace, points, link)
    _disturb_sessions(server, link)
    try:
        async with in_background(_act_out_restarts(server, entries, list(points), link)):
            yield server
    finally:
        await server.stop()
