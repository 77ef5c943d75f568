"""Lists the variables of an OPC UA server."""

import math
from collections import deque
from collections.abc import AsyncIterator
from typing import NamedTuple

from asyncua import ua

from gateway.links.opcua.port import OpcUaPort
from gateway.links.opcua.structures import local_id
from gateway.links.opcua.values import bad_status, content

MOST_VISITS = 20_000
"""Each is one request, and a filter that matches nothing must not load a controller for ever."""
OBJECTS, SERVER = ua.NodeId(ua.Int32(ua.ObjectIds.ObjectsFolder)), ua.NodeId(ua.Int32(ua.ObjectIds.Server))
LONGEST_TEXT = 60


class Variable(NamedTuple):
    path: str
    node: str
    """As a site file takes it."""
    type: str
    value: float | str | None
    problem: str | None
    writable: bool


class Listing(NamedTuple):
    variables: list[Variable]
    cut_short: str | None


class OpcUaBrowser(OpcUaPort):
    async def _require_active(self) -> None:
        """A standby has the same nodes."""

    async def browse(self, text: str, depth: int, limit: int) -> Listing:
        """Breadth first, the variables whose path or id holds the text in any case. Raises LinkError."""
        async with self._exchange():
            found, cut_short = await self._walk(text, depth, limit)
            return Listing(await self._describe(found), cut_short)

    async def variable_ids(self, text: str, depth: int) -> tuple[list[tuple[str, str]], str | None]:
        """Each variable's id by namespace URI and by index, and why there may be more. Raises LinkError."""
        async with self._exchange():
            found, cut_short = await self._walk(text, depth, MOST_VISITS)
            return [(node, node_id.to_string()) for _, node, node_id in found], cut_short

    async def _walk(self, text: str, depth: int, limit: int) -> tuple[list[tuple[str, str, ua.NodeId]], str | None]:
        namespaces = await self._reader.namespaces()
        found: list[tuple[str, str, ua.NodeId]] = []
        queue, seen, visits = deque([(OBJECTS, "", 1)]), {OBJECTS, SERVER}, 0
        cut_short = None
        while queue and len(found) <= limit and visits < MOST_VISITS:
            parent, above, level = queue.popleft()
            visits += 1
            async for child, name, is_variable in self._children(parent, seen):
                if level > depth:
                    cut_short = f"there are nodes below depth {depth}"
                    break
                path, node = above + name, portable_id(child, namespaces)
                queue.append((child, f"{path}/", level + 1))
                if is_variable and any(text.casefold() in each.casefold() for each in (path, node)):
                    found.append((path, node, child))
        if len(found) > limit:
            cut_short = f"there are more than {limit} variables"
        elif queue:
            cut_short = f"the server has more than {MOST_VISITS} nodes within depth {depth}"
        return found[:limit], cut_short

    async def _children(self, parent: ua.NodeId, seen: set[ua.NodeId]) -> AsyncIterator[tuple[ua.NodeId, str, bool]]:
        for child in await self._client.get_node(parent).get_children_descriptions():
            node_id = local_id(child.NodeId)
            if node_id not in seen and child.NodeClass in (ua.NodeClass.Object, ua.NodeClass.Variable):
                seen.add(node_id)
                yield node_id, child.BrowseName.Name or "", child.NodeClass == ua.NodeClass.Variable

    async def _describe(self, found: list[tuple[str, str, ua.NodeId]]) -> list[Variable]:
        ids = [node_id for _, _, node_id in found]
        values = await self._reader.read(self._reader.prepare(ids))
        rights = await self._reader.read(self._reader.prepare(ids, ua.AttributeIds.UserAccessLevel))
        return [
            Variable(
                path,
                node,
                (data.Value or ua.Variant()).VariantType.name,
                _plain(content(data)),
                bad_status(data),
                bool((content(access) or 0) & ua.AccessLevel.CurrentWrite.mask),
            )
            for (path, node, _), data, access in zip(found, values, rights, strict=True)
        ]


def portable_id(node_id: ua.NodeId, namespaces: list[str]) -> str:
    """By the namespace's URI, which outlives a restart, unlike its index."""
    if not 0 < node_id.NamespaceIndex < len(namespaces):
        return node_id.to_string()
    uri = namespaces[node_id.NamespaceIndex].replace("%", "%25").replace(";", "%3B")
    return f"nsu={uri};{node_id.to_string().partition(';')[2]}"


def _plain(value: object) -> float | str | None:
    if value is None or (isinstance(value, int | float) and math.isfinite(value)):
        return value
    return str(value)[:LONGEST_TEXT]
