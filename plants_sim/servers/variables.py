"""Points as the values of OPC UA nodes: alone, or together in an array or a structure."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from asyncua import ua
from asyncua.common.utils import Buffer
from asyncua.ua.ua_binary import pack_uatype, unpack_uatype

from plants_sim.errors import BadQualityError, SetupError
from plants_sim.packing import write_changed
from plants_sim.points import Point
from plants_sim.servers.registers import FLOAT32_MAX

Kind = ua.VariantType


class MismatchError(Exception):
    """What was sent is not of the node's type or shape."""


@lru_cache(maxsize=1024)
def _data(held: Any, kind: ua.VariantType) -> ua.DataValue:
    """Cached, since most points hold one value for long. A missing status means Good."""
    return ua.DataValue(ua.Variant(held, kind), StatusCode=None)


@dataclass
class Scalar:
    point: Point
    modes: tuple[object, ...] = ()
    """The text or Boolean that stands for each of its values."""

    def __post_init__(self) -> None:
        named = Kind.String if self.modes and isinstance(self.modes[0], str) else Kind.Boolean
        self.kind = named if self.modes else Kind.Int32 if self.point.whole else Kind.Float
        self.points = [self.point]

    def held(self, value: float) -> Any:
        if self.modes:
            return self.modes[int(value)]
        return int(value) if self.kind is Kind.Int32 else min(max(value, -FLOAT32_MAX), FLOAT32_MAX)

    def meant(self, held: Any) -> float:
        if self.modes:
            return self.modes.index(held) if held in self.modes else math.nan
        return float(held) if isinstance(held, int | float) else math.nan

    def changes(self, sent: Any) -> list[tuple[Point, float]]:
        """The write that comes of sending this within a larger value."""
        same = pack_uatype(self.kind, sent) == pack_uatype(self.kind, self.held(self.point.read()))
        return [] if same else [(self.point, self.meant(sent))]

    def blank(self) -> ua.Variant:
        return ua.Variant(self.held(0), self.kind)

    def read(self, index_range: str | None) -> ua.DataValue:
        try:
            return _data(self.held(self.point.read()), self.kind)
        except BadQualityError as error:
            status = ua.StatusCode(ua.UInt32(ua.StatusCodes.BadSensorFailure))
            return ua.DataValue(ua.Variant(self.held(error.last_value), self.kind), StatusCode=status)

    def write(self, sent: ua.Variant, index_range: str | None) -> None:
        if sent.is_array or sent.VariantType != self.kind:
            raise MismatchError
        self.point.write(self.meant(sent.Value))


class Array:
    """Elements that no tag means keep what is written to them. It takes a range of one element."""

    def __init__(self, elements: Mapping[int, Scalar]) -> None:
        self._elements, self.points = elements, [each.point for each in elements.values()]
        kinds = {each.kind for each in elements.values()}
        if Kind.String in kinds and len(kinds) > 1:
            raise SetupError("an array cannot hold both text modes and numbers; give the mode a node of its own")
        self.kind = kinds.pop() if len(kinds) == 1 else Kind.Float
        for each in elements.values():
            each.kind = self.kind
        self._spare = [next(iter(elements.values())).held(0)] * (max(elements) + 2)

    def blank(self) -> ua.Variant:
        return ua.Variant(list(self._spare), self.kind)

    def read(self, index_range: str | None) -> ua.DataValue:
        values = [
            each.held(each.point.read()) if (each := self._elements.get(k)) else self._spare[k]
            for k in self._indices(index_range)
        ]
        return ua.DataValue(ua.Variant(values, self.kind), StatusCode=None)

    def write(self, sent: ua.Variant, index_range: str | None) -> None:
        indices = self._indices(index_range)
        if not sent.is_array or sent.VariantType != self.kind or len(sent.Value) != len(indices):
            raise MismatchError
        values = dict(zip(indices, sent.Value, strict=True))
        write_changed([w for k in values if k in self._elements for w in self._elements[k].changes(values[k])])
        self._spare = [values.get(k, old) for k, old in enumerate(self._spare)]

    def _indices(self, index_range: str | None) -> range:
        if index_range and not (index_range.isdecimal() and int(index_range) < len(self._spare)):
            raise MismatchError
        return range(int(index_range), int(index_range) + 1) if index_range else range(len(self._spare))


class Structure:
    """It is read and written only as a whole."""

    def __init__(self, members: Mapping[str, Scalar]) -> None:
        self.members, self.points = members, [each.point for each in members.values()]
        self.encoding = ua.NodeId()
        """Set once the server has its data type."""

    def blank(self) -> ua.Variant:
        return ua.Variant(ua.ExtensionObject(), Kind.ExtensionObject)

    def read(self, index_range: str | None) -> ua.DataValue:
        body = b"".join(pack_uatype(each.kind, each.held(each.point.read())) for each in self.members.values())
        structure = ua.ExtensionObject(self.encoding, ua.ByteString(body))
        return ua.DataValue(ua.Variant(structure, Kind.ExtensionObject), StatusCode=None)

    def write(self, sent: ua.Variant, index_range: str | None) -> None:
        if not isinstance(sent.Value, ua.ExtensionObject) or sent.Value.TypeId != self.encoding:
            raise MismatchError
        body = Buffer(sent.Value.Body or b"")
        write_changed([w for each in self.members.values() for w in each.changes(unpack_uatype(each.kind, body))])


Variable = Scalar | Array | Structure
