"""Finds a member in an encoded structure, by the server's own definition of the type.

asyncua's generated classes are registered for the whole process by node id, which two servers may both use.
Working on the bytes avoids that, and sends every other member back exactly as it came.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

from asyncua import Client, ua
from asyncua.common.utils import Buffer
from asyncua.ua.ua_binary import pack_uatype, struct_to_binary, unpack_uatype

DEEPEST = 12
"""Levels of nesting and subtyping. A type may refer to itself."""
ENCODED_AS: dict[object, ua.VariantType] = {number: ua.VariantType(number) for number in range(1, 26)}
ENCODED_AS |= dict.fromkeys((ua.ObjectIds.Number, ua.ObjectIds.Integer, ua.ObjectIds.UInteger), ua.VariantType.Variant)
ENCODED_AS[ua.ObjectIds.Enumeration] = ua.VariantType.Int32
OWN_NODE = "use the member's own node, if the server has one"


class StructureField(NamedTuple):
    name: str
    layout: "Layout"
    is_array: bool
    optional: bool


Layout = ua.VariantType | tuple[StructureField, ...]


class Leaf(NamedTuple):
    type: ua.VariantType
    value: Any
    start: int
    stop: int


@dataclass(frozen=True)
class Member:
    layout: Layout
    path: str
    """As in `Gains.Kp` or `Limits[1]`."""

    def find(self, structure: Any) -> Leaf:
        """Raises ValueError."""
        buffer = Buffer(encoded(structure).Body or b"")
        try:
            leaves = dict(_leaves(self.layout, buffer, ""))
        except (ua.UaError, ValueError):
            leaves = {}
        if not leaves or len(buffer):
            raise ValueError(f"holds a structure that does not match the server's definition of it; {OWN_NODE}")
        if self.path not in leaves:
            raise ValueError(f"has no member {self.path}, only {', '.join(list(leaves)[:20])}")
        return leaves[self.path]

    def replace(self, structure: Any, value: Any) -> ua.ExtensionObject:
        old, leaf = encoded(structure), self.find(structure)
        body = old.Body or b""
        new = body[: leaf.start] + pack_uatype(leaf.type, value) + body[leaf.stop :]
        return ua.ExtensionObject(old.TypeId, ua.ByteString(new))


def encoded(structure: Any) -> ua.ExtensionObject:
    """asyncua has already decoded the types that it knows. Raises ValueError."""
    if isinstance(structure, ua.ExtensionObject):
        return structure
    if type(structure) not in ua.typeid_by_extension_objects:
        raise ValueError("holds an array, so it needs index" if isinstance(structure, list) else "holds no structure")
    body = ua.ByteString(struct_to_binary(structure))
    return ua.ExtensionObject(ua.typeid_by_extension_objects[type(structure)], body)


def _leaves(layout: Layout, buffer: Buffer, path: str) -> Iterator[tuple[str, Leaf]]:
    if isinstance(layout, ua.VariantType):
        start = buffer.cur_pos
        yield path, Leaf(layout, unpack_uatype(layout, buffer), start, buffer.cur_pos)
        return
    present = unpack_uatype(ua.VariantType.UInt32, buffer) if any(each.optional for each in layout) else 0
    for field in layout:
        if field.optional:
            present, given = divmod(present, 2)
            if not given:
                continue
        name = f"{path}.{field.name}" if path else field.name
        if field.is_array:
            for k in range(min(unpack_uatype(ua.VariantType.Int32, buffer), len(buffer))):
                yield from _leaves(field.layout, buffer, f"{name}[{k}]")
        else:
            yield from _leaves(field.layout, buffer, name)


class Types:
    """The data types of one session."""

    def __init__(self, client: Client) -> None:
        self._client = client
        self._by_encoding: dict[ua.NodeId, Layout] = {}

    async def layout_of(self, structure: Any, declared: ua.NodeId) -> Layout:
        """Raises ValueError."""
        encoding = encoded(structure).TypeId
        if encoding not in self._by_encoding:
            # The node may declare only a supertype of what it holds.
            actual = await self._source(encoding, ua.ObjectIds.HasEncoding)
            self._by_encoding[encoding] = await self._layout(actual or declared, DEEPEST)
        return self._by_encoding[encoding]

    async def _layout(self, type_id: ua.NodeId, depth: int) -> Layout:
        if type_id.NamespaceIndex == 0 and type_id.Identifier in ENCODED_AS:
            return ENCODED_AS[type_id.Identifier]
        if not depth:
            raise ValueError(f"holds a structure that is nested too deeply; {OWN_NODE}")
        node = self._client.get_node(type_id)
        data = await node.read_attribute(ua.AttributeIds.DataTypeDefinition, raise_on_bad_status=False)
        definition = data.Value.Value if data.Value else None
        if not isinstance(definition, ua.StructureDefinition):
            supertype = await self._source(type_id, ua.ObjectIds.HasSubtype)
            layout = await self._layout(supertype, depth - 1) if supertype else None
            if layout is None or layout is ua.VariantType.ExtensionObject:
                raise ValueError(f"holds a structure whose definition the server does not give; {OWN_NODE}")
            return layout
        has_options = definition.StructureType == ua.StructureType.StructureWithOptionalFields
        plain = has_options or definition.StructureType == ua.StructureType.Structure
        if not plain or any(each.ValueRank > 1 for each in definition.Fields):
            raise ValueError(f"holds a structure with a union, subtyped values or a matrix in it; {OWN_NODE}")
        fields = []
        for each in definition.Fields:
            layout = await self._layout(each.DataType, depth - 1)
            fields.append(StructureField(each.Name or "", layout, each.ValueRank == 1, has_options and each.IsOptional))
        return tuple(fields)

    async def _source(self, node_id: ua.NodeId, reference: int) -> ua.NodeId | None:
        found = await self._client.get_node(node_id).get_references(reference, ua.BrowseDirection.Inverse)
        return local_id(found[0].NodeId) if found else None


def local_id(node_id: ua.NodeId) -> ua.NodeId:
    """Browsing gives expanded ids, which a request cannot carry."""
    return ua.NodeId(node_id.Identifier, node_id.NamespaceIndex)
