"""An OPC UA server that answers straight from a simulator's points. Clients poll it."""

import asyncio
import itertools
import logging
import math
import uuid
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

from asyncua import Server, ua
from asyncua.common.structures104 import new_struct, new_struct_field
from asyncua.common.utils import ServiceError
from asyncua.server.address_space import AddressSpace, AttributeService

from plants_sim.background import in_background
from plants_sim.errors import BadQualityError, DeferredError, RefusedError, SetupError, UnansweredError
from plants_sim.faults import Link
from plants_sim.servers.loopback import cannot_listen, require_loopback
from plants_sim.servers.variables import MismatchError, Scalar, Structure, Variable

READ_LIMIT = ua.NodeId(ua.Int32(ua.ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerRead))
SERVICE_LEVEL = ua.NodeId(ua.Int32(ua.ObjectIds.Server_ServiceLevel))
STANDBY, HEALTHY, BEST = 100, 200, 255
Level = Callable[[], int]
"""The server's ServiceLevel now."""

logging.getLogger("asyncua").setLevel(logging.CRITICAL + 1)


@dataclass(frozen=True)
class NodeEntry:
    name: str
    variable: Variable
    namespace: int | str
    """An index, or a URI."""
    identifier: int | str | uuid.UUID | bytes


def _failed(status: int) -> ua.DataValue:
    return ua.DataValue(StatusCode=ua.StatusCode(ua.UInt32(status)))


class PointService(AttributeService):
    """As strict as a PLC: a write needs the node's own type, and no timestamp. A standby takes none."""

    def __init__(self, space: AddressSpace, variables: dict[ua.NodeId, Variable], link: Link, level: Level) -> None:
        super().__init__(space)
        self._variables, self._link, self._level = variables, link, level

    def read(self, params: ua.ReadParameters) -> list[ua.DataValue]:
        if self._link.exceeds("read_limit", len(params.NodesToRead)):
            raise ServiceError(ua.StatusCodes.BadTooManyOperations)
        busy = self._link.busy()
        return [self._read(item, busy) for item in params.NodesToRead]

    async def write(self, params: ua.WriteParameters, user: Any = None) -> list[ua.StatusCode]:
        return [ua.StatusCode(ua.UInt32(self._write(item))) for item in params.NodesToWrite]

    def _read(self, item: ua.ReadValueId, busy: bool) -> ua.DataValue:
        variable = self._variables.get(item.NodeId)
        if variable and item.AttributeId == ua.AttributeIds.Value:
            try:
                return _failed(ua.StatusCodes.BadResourceUnavailable) if busy else variable.read(item.IndexRange)
            except BadQualityError:
                return _failed(ua.StatusCodes.BadSensorFailure)
            except MismatchError:
                return _failed(ua.StatusCodes.BadIndexRangeInvalid)
        if variable and item.AttributeId == ua.AttributeIds.UserAccessLevel and _locked(variable):
            return ua.DataValue(ua.Variant(ua.AccessLevel.CurrentRead.mask, ua.VariantType.Byte))
        if item.NodeId == READ_LIMIT and (limit := self._link.limit("read_limit")) < math.inf:
            return ua.DataValue(ua.Variant(int(limit), ua.VariantType.UInt32))
        if item.NodeId == SERVICE_LEVEL and item.AttributeId == ua.AttributeIds.Value:
            return ua.DataValue(ua.Variant(self._level(), ua.VariantType.Byte))
        return self._aspace.read_attribute_value(item.NodeId, ua.AttributeIds(item.AttributeId))

    def _write(self, item: ua.WriteValue) -> int:
        variable, sent = self._variables.get(item.NodeId), item.Value.Value or ua.Variant()
        if item.NodeId not in self._aspace:
            return ua.StatusCodes.BadNodeIdUnknown
        if variable is None or item.AttributeId != ua.AttributeIds.Value:
            return ua.StatusCodes.BadNotWritable
        if self._link.busy():
            return ua.StatusCodes.BadResourceUnavailable
        objection = self._objection(variable, item.Value)
        try:
            if not objection:
                variable.write(sent, item.IndexRange)
                return ua.StatusCodes.Good
        except MismatchError:
            pass
        except RefusedError:
            return ua.StatusCodes.BadOutOfRange
        except DeferredError:
            return ua.StatusCodes.GoodCompletesAsynchronously
        if isinstance(variable, Scalar):
            variable.point.witness(variable.meant(sent.Value))
        return objection or ua.StatusCodes.BadTypeMismatch

    def _objection(self, variable: Variable, data: ua.DataValue) -> int | None:
        if not _writable(variable):
            return ua.StatusCodes.BadNotWritable
        if _locked(variable):
            return ua.StatusCodes.BadUserAccessDenied
        if self._level() < HEALTHY:
            return ua.StatusCodes.BadInvalidState
        if data.SourceTimestamp or data.ServerTimestamp:
            return ua.StatusCodes.BadWriteNotSupported
        return None


def _writable(variable: Variable) -> bool:
    return any(point.store for point in variable.points)


def _locked(variable: Variable) -> bool:
    return any(point.locked() for point in variable.points)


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


async def _act_out_restarts(
    server: Server, entries: Sequence[NodeEntry], ids: list[ua.NodeId], link: Link, level: Level
) -> None:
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
        inner.attribute_service, inner.max_connections = PointService(inner.aspace, {}, link, level), room
        await asyncio.sleep(restart.value)
        inner.attribute_service = AttributeService(inner.aspace)
        points = await _add_nodes(server, entries, shift=count)
        inner.attribute_service, ids = PointService(inner.aspace, points, link, level), list(points)


async def _add_nodes(server: Server, entries: Sequence[NodeEntry], shift: int = 0) -> dict[ua.NodeId, Variable]:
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
        variable = entry.variable
        data_type = await _define(server, entry.name, variable) if isinstance(variable, Structure) else None
        node = await server.nodes.objects.add_variable(node_id, name, variable.blank(), datatype=data_type)
        await node.set_writable(_writable(variable))
        added[node_id] = entry
    await server.nodes.namespace_array.write_value(namespaces)
    return {node_id: entry.variable for node_id, entry in added.items()}


async def _define(server: Server, name: str, structure: Structure) -> ua.NodeId:
    fields = [new_struct_field(member, each.kind) for member, each in structure.members.items()]
    data_type, (encoding,) = await new_struct(server, 1, name, fields)
    structure.encoding = encoding.nodeid
    return data_type.nodeid


@asynccontextmanager
async def serve_opcua(
    endpoints: Sequence[tuple[str, int]], entries: Callable[[], Sequence[NodeEntry]], link: Link
) -> AsyncIterator[None]:
    """The link's faults strike the first server. A second takes over while that is a standby, or out of reach."""

    def first_level() -> int:
        return int(min(link.limit("standby"), BEST))

    def second_level() -> int:
        return BEST if first_level() < HEALTHY or link.limit("outage") < math.inf else STANDBY

    async with AsyncExitStack() as stack:
        for endpoint, faults, level in zip(endpoints, (link, Link()), (first_level, second_level), strict=False):
            await stack.enter_async_context(_serve(*endpoint, entries(), faults, level))
        yield


@asynccontextmanager
async def _serve(host: str, port: int, entries: Sequence[NodeEntry], link: Link, level: Level) -> AsyncIterator[Server]:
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
    server.iserver.attribute_service = PointService(server.iserver.aspace, points, link, level)
    _disturb_sessions(server, link)
    try:
        async with in_background(_act_out_restarts(server, entries, list(points), link, level)):
            yield server
    finally:
        await server.stop()
