"""Finds each tag's node and type on an OPC UA server, and reads nodes within the server's limits."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from asyncua import Client, ua

from gateway.links.numbers import RawNumber, unusable
from gateway.links.port import LinkError, Reading
from gateway.site.opcua import OpcUaConnection
from gateway.site.tags import Tag

RAW_TYPES = {
    ua.VariantType.Boolean: "bool",
    ua.VariantType.SByte: "int8",
    ua.VariantType.Byte: "uint8",
    ua.VariantType.Int16: "int16",
    ua.VariantType.UInt16: "uint16",
    ua.VariantType.Int32: "int32",
    ua.VariantType.UInt32: "uint32",
    ua.VariantType.Int64: "int64",
    ua.VariantType.UInt64: "uint64",
    ua.VariantType.Float: "float32",
    ua.VariantType.Double: "float64",
}
DECLARED_TYPES = {ua.NodeId(ua.Int32(kind.value)): kind for kind in RAW_TYPES}
NAMESPACES = ua.NodeId(ua.Int32(ua.ObjectIds.Server_NamespaceArray))
READ_LIMIT = ua.NodeId(ua.Int32(ua.ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerRead))


@dataclass(frozen=True)
class Node:
    id: ua.NodeId
    type: ua.VariantType
    number: RawNumber

    def reading(self, data: ua.DataValue) -> Reading:
        if problem := bad_status(data):
            return unusable(problem)
        raw = content(data)
        return self.number.reading(raw) if isinstance(raw, int | float) else unusable("holds no single number")


class NodeReader:
    """Belongs to one session, since a server may renumber its namespaces when it restarts."""

    def __init__(self, client: Client, connection: OpcUaConnection) -> None:
        self._client, self._connection = client, connection
        self._limit = connection.max_nodes_per_read

    def prepare(
        self, ids: Iterable[ua.NodeId], attribute: ua.AttributeIds = ua.AttributeIds.Value
    ) -> list[ua.ReadParameters]:
        items = [ua.ReadValueId(NodeId=each, AttributeId=ua.IntegerId(attribute)) for each in ids]
        return [
            ua.ReadParameters(
                TimestampsToReturn=ua.TimestampsToReturn.Neither, NodesToRead=items[at : at + self._limit]
            )
            for at in range(0, len(items), self._limit)
        ]

    async def read(self, requests: Sequence[ua.ReadParameters]) -> list[ua.DataValue]:
        values: list[ua.DataValue] = []
        for request in requests:
            results = await self._client.uaclient.read(request)
            if len(results) != len(request.NodesToRead):
                raise LinkError(f"asked for {len(request.NodesToRead)} nodes, but got {len(results)}")
            values += results
        return values

    async def namespaces(self) -> list[str]:
        return await self._value(NAMESPACES) or []

    async def resolve(self, tags: Mapping[str, Tag]) -> tuple[dict[str, Node], dict[str, str]]:
        """The nodes that can be used, and what is wrong with the others, both by signal."""
        self._limit = min(self._limit, await self._value(READ_LIMIT) or self._limit)
        namespaces = await self.namespaces()
        ids, nodes, problems = {}, {}, {}
        for signal, tag in tags.items():
            namespace, identifier = self._connection.locate(tag)
            if isinstance(namespace, str) and namespace not in namespaces:
                problems[signal] = f"the server has no namespace {namespace}"
            else:
                index = namespaces.index(namespace) if isinstance(namespace, str) else namespace
                ids[signal] = ua.NodeId(identifier, index)  # type: ignore[arg-type]
        types = await self.read(self.prepare(ids.values(), ua.AttributeIds.DataType))
        values = await self.read(self.prepare(ids.values()))
        for (signal, node_id), declared, data in zip(ids.items(), types, values, strict=True):
            # Enumerations and other derived types travel as a built-in one, which the value shows.
            kind = DECLARED_TYPES.get(content(declared), (data.Value or ua.Variant()).VariantType)
            if kind in RAW_TYPES:
                tag = tags[signal]
                nodes[signal] = Node(node_id, kind, RawNumber(RAW_TYPES[kind], tag.scale, tag.offset))
            else:
                problems[signal] = bad_status(data) or f"holds a {kind.name}, not a number"
        return nodes, problems

    async def _value(self, node_id: ua.NodeId) -> Any:
        (data,) = await self.read(self.prepare([node_id]))
        return content(data)


def content(data: ua.DataValue) -> Any:
    return data.Value.Value if data.Value else None


def bad_status(data: ua.DataValue) -> str | None:
    status = data.StatusCode
    return None if status is None or status.is_good() else f"has status {status.name}"
