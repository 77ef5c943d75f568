"""Between a node's value and a signal's number: the part that the tag means, as a number or as text."""

from dataclasses import dataclass
from typing import Any

from asyncua import ua

from gateway.links.numbers import RawNumber, unusable
from gateway.links.opcua.structures import Member
from gateway.links.parts import field_of, with_field
from gateway.links.port import BusyReading, Reading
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
TEXT_TYPES = (ua.VariantType.String, ua.VariantType.LocalizedText)
OTHER_TEXT = -1
"""The code of any text that is not one of the form's modes."""
BUSY = {"BadResourceUnavailable", "BadServerTooBusy", "BadTcpServerTooBusy", "BadWouldBlock"}
"""The request was not carried out, but may be a moment later."""


@dataclass
class Node:
    id: ua.NodeId
    type: ua.VariantType
    """Of the element or member, where the tag means one."""
    tag: Tag
    index: int | None = None
    member: Member | None = None
    by_range: bool = False
    """The server takes an index range, so an element can be written alone."""

    def __post_init__(self) -> None:
        """Raises ValueError if the type does not suit the tag."""
        self._texts, self._bits, kind = self.tag.texts, self.tag.bit_numbers, self.type.name
        self.text: str | None = None
        self._other_text: str | None = None
        if self._texts and self.type not in TEXT_TYPES:
            raise ValueError(f"holds a {kind}, but form.auto and form.manual are text")
        if not self._texts and self.type not in RAW_TYPES:
            hint = "; name one of its members with member" if self.type is ua.VariantType.ExtensionObject else ""
            raise ValueError(f"holds a {kind}, not a number{hint}")
        self._stored = RAW_TYPES.get(self.type, "int8")
        if self._bits.stop > (int(self._stored.partition("int")[2]) if "int" in self._stored else 0):
            raise ValueError(f"holds a {kind}, which has no bit {self._bits[-1]}")
        self.number = RawNumber.of(self.tag, self._stored)

    @property
    def written_alone(self) -> bool:
        """Whether a write needs nothing of what the node holds now."""
        return not (self._bits or self.member) and (self.index is None or self.by_range)

    def reading(self, data: ua.DataValue) -> Reading:
        if problem := bad_status(data):
            return BusyReading(*unusable(problem)) if is_busy(data.StatusCode) else unusable(problem)
        try:
            raw = self.part(content(data))
        except ValueError as error:
            return unusable(str(error))
        if self._texts:
            return self._mode_code(raw)
        if isinstance(raw, int | float):
            return self.number.reading(raw)
        return unusable("holds an array, so it needs index" if isinstance(raw, list) else "holds no single number")

    def part(self, whole: Any) -> Any:
        """What the tag means, of the node's whole value. Raises ValueError."""
        value = element_of(whole, self.index)
        value = self.member.find(value).value if self.member else value
        return field_of(value, self._bits) if self._bits and isinstance(value, int) else value

    def changed(self, whole: Any, value: float) -> Any:
        """The node's whole value, with the tag's part replaced. Raises ValueError."""
        element, new = element_of(whole, self.index), self.raw(value)
        if self._bits:
            word = self.member.find(element).value if self.member else element
            if not isinstance(word, int):
                raise ValueError("holds no single number")
            new = with_field(word, self._bits, new, self._stored)
        new = self.member.replace(element, new) if self.member else new
        return new if self.index is None else [*whole[: self.index], new, *whole[self.index + 1 :]]

    def raw(self, value: float) -> Any:
        """Raises ValueError if the value does not fit."""
        if not self._texts:
            return self.number.raw(value)
        # Restore gives an operator's other mode back, if a late write of ours has buried it.
        texts: dict[float, str | None] = {OTHER_TEXT: self._other_text, **dict(enumerate(self._texts))}
        if (text := texts.get(value)) is None:
            raise ValueError(f"{value:g} is not the code of a mode")
        return ua.LocalizedText(text) if self.type is ua.VariantType.LocalizedText else text

    def _mode_code(self, raw: Any) -> Reading:
        text = raw.Text if isinstance(raw, ua.LocalizedText) else raw
        if not isinstance(text, str):
            return unusable("holds no text")
        self.text = text
        for code, known in enumerate(self._texts):
            # PLCs pad text to its declared length.
            if text.strip(" \0") == known.strip():
                return Reading(float(code))
        self._other_text = text
        return Reading(float(OTHER_TEXT))


def element_of(whole: Any, index: int | None) -> Any:
    """Raises ValueError."""
    if index is None:
        return whole
    if not isinstance(whole, list) or (whole and isinstance(whole[0], list)):
        raise ValueError("holds no array of one dimension, so it takes no index")
    if index >= len(whole):
        raise ValueError(f"has no index {index}: its {len(whole)} elements count from 0")
    return whole[index]


def is_busy(status: ua.StatusCode | None) -> bool:
    return status is not None and status.name in BUSY


def content(data: ua.DataValue) -> Any:
    return data.Value.Value if data.Value else None


def bad_status(data: ua.DataValue) -> str | None:
    status = data.StatusCode
    return None if status is None or status.is_good() else f"has status {status.name}"
