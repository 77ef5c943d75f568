"""Finds each tag's node and type on an OPC UA server, and reads nodes within the server's limits."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from asyncua import Client, ua

from gateway.links.opcua.structures import Member, Types, local_id
from gateway.links.opcua.values import RAW_TYPES, TEXT_TYPES, Node, bad_status, content, element_of, is_busy
from gateway.links.port import LinkError
from gateway.site.opcua import OpcUaConnection
from gateway.site.tags import Tag

DECLARED_TYPES = {ua.NodeId(ua.Int32(kind.value)): kind for kind in (*RAW_TYPES, *TEXT_TYPES)}
NAMESPACES = ua.NodeId(ua.Int32(ua.ObjectIds.Server_NamespaceArray))
READ_LIMIT = ua.NodeId(ua.Int32(ua.ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerRead))


class NodeReader:
    """Belongs to one session, since a server may renumber its namespaces when it restarts."""

    def __init__(self, client: Client, connection: OpcUaConnection) -> None:
        self._client, self._connection = client, connection
        self._limit, self._types = connection.max_nodes_per_read, Types(client)

    def prepare(
        self,
        ids: Iterable[ua.NodeId],
        attribute: ua.AttributeIds = ua.AttributeIds.Value,
        index_range: str | None = None,
    ) -> list[ua.ReadParameters]:
        items = [ua.ReadValueId(each, ua.IntegerId(attribute), index_range) for each in ids]
        return [
            ua.ReadParameters(
                TimestampsToReturn=ua.TimestampsToReturn.Neither, NodesToRead=items[at : at + self._limit]
            )
            for at in range(0, len(items), self._limit)
        ]

    async def read(self, requests: Sequence[ua.ReadParameters]) -> list[ua.DataValue]:
        values: list[ua.DataValue] = []
        for request in requests:
            try:
                results = await self._client.uaclient.read(request)
            except ua.UaStatusCodeError as error:
                if not is_busy(status := ua.StatusCode(error.code)):
                    raise
                results = [ua.DataValue(StatusCode=status)] * len(request.NodesToRead)
            if len(results) != len(request.NodesToRead):
                raise LinkError(f"asked for {len(request.NodesToRead)} nodes, but got {len(results)}")
            values += results
        return values

    async def namespaces(self) -> list[str]:
        return await self.value(NAMESPACES) or []

    async def resolve(self, tags: Mapping[str, Tag]) -> tuple[dict[str, Node], dict[str, str]]:
        """The nodes that can be used, and what is wrong with the others, both by signal."""
        self._limit = min(self._limit, await self.value(READ_LIMIT) or self._limit)
        namespaces = await self.namespaces()
        ids, nodes, problems = {}, {}, {}
        for signal, tag in tags.items():
            namespace, identifier = self._connection.locate(tag)
            if isinstance(namespace, str) and namespace not in namespaces:
                problems[signal] = f"the server has no namespace {namespace}"
            else:
                index = namespaces.index(namespace) if isinstance(namespace, str) else namespace
                ids[signal] = ua.NodeId(identifier, index)  # type: ignore[arg-type]
        own = await self._own_nodes({signal: (ids[signal], path) for signal in ids if (path := tags[signal].member)})
        ids |= own
        types, values = await self.read_each(ids.values(), ua.AttributeIds.DataType), await self.read_each(ids.values())
        for signal, node_id in ids.items():
            tag = tags[signal].model_copy(update={"member": None}) if signal in own else tags[signal]
            try:
                nodes[signal] = await self._node(node_id, tag, content(types[node_id]), values[node_id])
            except ValueError as error:
                problems[signal] = bad_status(values[node_id]) or str(error)
        await self._probe_ranges([node for node in nodes.values() if node.index is not None], values)
        return nodes, problems

    async def read_each(
        self,
        ids: Iterable[ua.NodeId],
        attribute: ua.AttributeIds = ua.AttributeIds.Value,
        index_range: str | None = None,
    ) -> dict[ua.NodeId, ua.DataValue]:
        distinct = list(dict.fromkeys(ids))
        return dict(zip(distinct, await self.read(self.prepare(distinct, attribute, index_range)), strict=True))

    async def read_only(self, ids: Sequence[ua.NodeId]) -> set[ua.NodeId]:
        """Those that this user may not write. A server that does not say is given the benefit of the doubt."""
        return {
            node_id
            for attribute in (ua.AttributeIds.AccessLevel, ua.AttributeIds.UserAccessLevel)
            for node_id, data in (await self.read_each(ids, attribute)).items()
            if isinstance(level := content(data), int) and not level & ua.AccessLevel.CurrentWrite.mask
        }

    async def value(self, node_id: ua.NodeId) -> Any:
        (data,) = await self.read(self.prepare([node_id]))
        return content(data)

    async def _node(self, node_id: ua.NodeId, tag: Tag, declared: ua.NodeId, data: ua.DataValue) -> Node:
        """Raises ValueError."""
        if not tag.member:
            # Enumerations and other derived types travel as a built-in one, which the value shows.
            kind = DECLARED_TYPES.get(declared, (data.Value or ua.Variant()).VariantType)
            return Node(node_id, kind, tag, tag.index)
        # The index belongs to the node if that is an array, and otherwise to the member.
        whole, path = content(data), tag.member if tag.index is None else f"{tag.member}[{tag.index}]"
        index, path = (tag.index, tag.member) if isinstance(whole, list) else (None, path)
        structure = element_of(whole, index)
        member = Member(await self._types.layout_of(structure, declared), path)
        return Node(node_id, member.find(structure).type, tag, index, member)

    async def _own_nodes(self, members: Mapping[str, tuple[ua.NodeId, str]]) -> dict[str, ua.NodeId]:
        """The members that the server also shows as nodes, through which they can be written alone."""
        children: dict[ua.NodeId, dict[str | None, ua.NodeId]] = {}
        found = {}
        for signal, (node_id, path) in members.items():
            for name in path.split("."):
                if node_id not in children:
                    listed = await self._client.get_node(node_id).get_children_descriptions()
                    children[node_id] = {each.BrowseName.Name: local_id(each.NodeId) for each in listed or ()}
                if name not in children[node_id]:
                    break
                node_id = children[node_id][name]
            else:
                found[signal] = node_id
        wholes = await self.read_each((members[signal][0] for signal in found), ua.AttributeIds.UserAccessLevel)
        writable = {each for each, data in wholes.items() if (content(data) or 0) & ua.AccessLevel.CurrentWrite.mask}
        locked = await self.read_only(list(found.values()))
        return {signal: own for signal, own in found.items() if own not in locked or members[signal][0] not in writable}

    async def _probe_ranges(self, elements: list[Node], values: Mapping[ua.NodeId, ua.DataValue]) -> None:
        """A server that ignores a range would take one element for the whole array. A read shows that harmlessly."""
        firsts = await self.read_each((node.id for node in elements), index_range="0")
        for node in elements:
            first, whole = content(firsts[node.id]), content(values[node.id])
            node.by_range = isinstance(first, list) and isinstance(whole, list) and len(first) == 1 < len(whole)
