"""Values as Modbus registers, and the requests that fetch a set of tags."""

import struct
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from gateway.links.numbers import RawNumber, unusable
from gateway.links.parts import field_of, with_field
from gateway.links.port import Reading
from gateway.site.modbus import BIT_AREAS, STRUCT_CODES, ModbusConnection
from gateway.site.tags import Area, Tag

MAX_REGISTERS_PER_READ = 125


class Field:
    """One tag on a Modbus device. A bit counts as a register that holds 0 or 1."""

    def __init__(self, connection: ModbusConnection, tag: Tag) -> None:
        self.area, self.start, self.width = connection.locate(tag)
        is_bit = self.area in BIT_AREAS
        self.number = RawNumber.of(tag, "bool" if is_bit else tag.type)
        self.bits, self._type = tag.bit_numbers, tag.type
        order = "ABCD" if is_bit else tag.order or connection.order
        self._direction = -1 if order in ("CDAB", "DCBA") else 1
        self._registers = struct.Struct(("<" if order in ("BADC", "DCBA") else ">") + "H" * self.width)
        self._raw = struct.Struct(">" + STRUCT_CODES["uint16" if is_bit else tag.type])

    def decode(self, registers: Sequence[int]) -> Reading:
        raw = self._unpack(registers)
        reading = self.number.reading(field_of(raw, self.bits) if self.bits else raw)
        # One float in 256 turns into NaN when its bytes are swapped.
        return unusable(f"{reading.problem}; check its address, type and byte order") if reading.problem else reading

    def encode(self, value: float, around: Sequence[int] = ()) -> list[int]:
        """A field of bits is set into the registers `around`, or zeros. Raises ValueError if the value does not fit."""
        raw = self.number.raw(value)
        if self.bits:
            raw = with_field(self._unpack(around) if around else 0, self.bits, int(raw), self._type)
        return list(self._registers.unpack(self._raw.pack(raw))[:: self._direction])

    def masks(self, value: float) -> list[tuple[int, int, int]]:
        """For each register that a field of bits touches: its address, the bits to keep and the bits to set."""
        pairs = zip(self.encode(value, [0xFFFF] * self.width), self.encode(value), strict=True)
        return [(self.start + k, ones ^ bits, bits) for k, (ones, bits) in enumerate(pairs) if ones ^ bits != 0xFFFF]

    def _unpack(self, registers: Sequence[int]) -> Any:
        return self._raw.unpack(self._registers.pack(*registers[:: self._direction]))[0]


@dataclass
class RegisterSpan:
    """The registers from `start` up to `stop`, read in one request."""

    area: Area
    start: int
    stop: int
    fields: list[Field]


def plan_reads(fields: Iterable[Field]) -> list[RegisterSpan]:
    """Merges only adjacent registers, since devices refuse to read across a hole. No value is split."""
    spans: list[RegisterSpan] = []
    for field in sorted(fields, key=lambda each: (each.area, each.start)):
        stop = field.start + field.width
        last = spans[-1] if spans and spans[-1].area == field.area else None
        if last and field.start <= last.stop and stop - last.start <= MAX_REGISTERS_PER_READ:
            last.stop = max(last.stop, stop)
            last.fields.append(field)
        else:
            spans.append(RegisterSpan(field.area, field.start, stop, [field]))
    return spans
