"""Where a signal lives."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, PrivateAttr, model_validator

from gateway.tables import Number, Table, Whole

ByteOrder = Literal["ABCD", "CDAB", "BADC", "DCBA"]
"""CDAB reverses the registers of a value, BADC swaps the bytes in each register, and DCBA does both."""
Area = Literal["holding", "input", "coil", "discrete"]
RegisterType = Literal["float32", "float64", "int16", "uint16", "int32", "uint32"]
Place = tuple[object, ...]
"""The path to a stored value, from its node or register inwards. Two overlap if one begins with the other."""
Mode = bool | int | str
WRITE, COMMIT = ".write", ".commit"
"""Added to a signal's name, these name its write address and its commit register."""
FORMAT_KEYS = ("type", "order", "scale", "offset")


class Tag(Table):
    """Where a signal lives. It may have an address for each protocol; plain text is a node id."""

    node: str | None = None
    address: Annotated[Whole, Field(ge=0)] | None = None
    area: Area = "holding"
    type: RegisterType = "float32"
    order: ByteOrder | None = None
    scale: Number = 1.0
    offset: Number = 0.0
    """value = raw · scale + offset, on either protocol."""
    index: Annotated[Whole, Field(ge=0)] | None = None
    """An element of the array at the node or address, from 0."""
    member: Annotated[str, Field(min_length=1)] | None = None
    """A member of the node's structure; dotted if it is nested."""
    bit: Annotated[Whole, Field(ge=0, le=63)] | None = None
    """The lowest of `bits` bits in a word, where 0 is the least significant."""
    bits: Annotated[Whole, Field(ge=1, le=32)] = 1
    _modes: tuple[Mode, ...] = PrivateAttr(())

    @property
    def modes(self) -> tuple[Mode, ...]:
        """Of a mode tag that holds text or Booleans: what it holds for each mode code."""
        return self._modes

    @property
    def texts(self) -> tuple[str, ...]:
        return tuple(mode for mode in self._modes if isinstance(mode, str))

    @property
    def bit_numbers(self) -> range:
        return range(0) if self.bit is None else range(self.bit, self.bit + self.bits)

    def part(self, *, with_member: bool = False) -> str:
        """In words, to follow the node or address. Empty if the tag is a whole value."""
        words = [f" member {self.member}"] if with_member and self.member else []
        words += [f" index {self.index}"] if self.index is not None else []
        if bits := self.bit_numbers:
            words.append(f" bit {bits[0]}" if len(bits) == 1 else f" bits {bits[0]} to {bits[-1]}")
        return "".join(words)

    def holding(self, modes: tuple[Mode, ...]) -> Self:
        tag = self.model_copy()
        tag._modes = modes
        return tag

    def companions(self) -> dict[str, "Tag"]:
        """The other tags that a write to this one goes through, by the ending of their signal's name."""
        return {}

    @model_validator(mode="before")
    @classmethod
    def _text_is_a_node(cls, data: Any) -> Any:
        if type(data) is int:
            raise ValueError(f"write a Modbus address as {{ address = {data} }}, and a node id in quotes")
        if isinstance(data, dict) and "bit" in data:
            return {"type": "uint16"} | data
        return {"node": data} if isinstance(data, str) else data

    @model_validator(mode="after")
    def _usable(self) -> Self:
        if self.node is None and self.address is None:
            raise ValueError("a tag needs a node (OPC UA) or an address (Modbus)")
        if self.scale == 0:
            raise ValueError("scale cannot be 0")
        if self.bit is None and self.bits != 1:
            raise ValueError("bits needs bit, the lowest bit of the field")
        if self.member and self.node is None:
            raise ValueError("member needs a node; on Modbus, give the member's own address")
        return self


class Commit(Tag):
    """The controller takes up what has been written only when this tag is given `value`."""

    type: RegisterType = "uint16"
    value: Number = 1.0


class WritableTag(Tag):
    write: Tag | None = None
    """Where it is written, if not where it is read."""
    commit: Commit | None = None

    @model_validator(mode="before")
    @classmethod
    def _written_in_the_same_format(cls, data: Any) -> Any:
        if not isinstance(data, dict) or not isinstance(write := data.get("write"), str | dict):
            return data
        shared = {"type": "uint16"} if "bit" in data else {}
        shared |= {key: data[key] for key in FORMAT_KEYS if key in data}
        return data | {"write": shared | ({"node": write} if isinstance(write, str) else write)}

    def companions(self) -> dict[str, Tag]:
        written = self.write.holding(self.modes) if self.write else None
        return {ending: tag for ending, tag in ((WRITE, written), (COMMIT, self.commit)) if tag}
