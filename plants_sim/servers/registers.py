"""Points laid out as Modbus registers and bits. Written apart from the gateway's codec, to check it."""

import struct
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from plants_sim.errors import SetupError
from plants_sim.points import Point

FLOAT32_MAX = 3.4028234e38
TYPES = {
    "float32": ("f", -FLOAT32_MAX, FLOAT32_MAX),
    "float64": ("d", -1.79e308, 1.79e308),
    "int16": ("h", -(2**15), 2**15 - 1),
    "uint16": ("H", 0, 2**16 - 1),
    "int32": ("i", -(2**31), 2**31 - 1),
    "uint32": ("I", 0, 2**32 - 1),
}


class AddressError(Exception):
    """The request touches a hole in the map, or would write part of a value."""


class Layout:
    """One type in one byte order."""

    def __init__(self, kind: str, order: str) -> None:
        code, self._low, self._high = TYPES[kind]
        self._whole = "int" in kind
        self._number = struct.Struct((">" if order in ("ABCD", "BADC") else "<") + code)
        self.width = self._number.size // 2
        self._words = struct.Struct((">" if order in ("ABCD", "DCBA") else "<") + "H" * self.width)

    def to_registers(self, value: float) -> tuple[int, ...]:
        """A value beyond the type's range saturates, as a transmitter's does."""
        value = min(max(value, self._low), self._high)
        return self._words.unpack(self._number.pack(round(value) if self._whole else value))

    def from_registers(self, registers: Sequence[int]) -> float:
        return float(self._number.unpack(self._words.pack(*registers))[0])


@dataclass(frozen=True)
class RegisterEntry:
    name: str
    point: Point
    area: str
    address: int
    type: str = "float32"
    order: str = "ABCD"


class RegisterMap:
    """A bit counts as a register that holds 0 or 1."""

    def __init__(self, entries: Iterable[RegisterEntry]) -> None:
        self._cells: dict[tuple[str, int], tuple[RegisterEntry, Layout]] = {}
        for entry in entries:
            is_bit = entry.area in ("coil", "discrete")
            layout = Layout("uint16", "ABCD") if is_bit else Layout(entry.type, entry.order)
            for address in range(entry.address, entry.address + layout.width):
                owner, _ = self._cells.setdefault((entry.area, address), (entry, layout))
                if owner is not entry:
                    where = f"wire address {address} of the {entry.area} area"
                    raise SetupError(f"tags {owner.name} and {entry.name} overlap at {where}")

    def read(self, area: str, address: int, count: int) -> list[int]:
        registers: list[int] = []
        while len(registers) < count:
            at = address + len(registers)
            entry, layout = self._cell(area, at)
            registers += layout.to_registers(entry.point.read())[at - entry.address :]
        return registers[:count]

    def write(self, area: str, address: int, registers: Sequence[int]) -> None:
        """Values are stored in order, up to the first that raises RefusedError."""
        writes, done = [], 0
        while done < len(registers):
            entry, layout = self._cell(area, address + done)
            if entry.address != address + done or done + layout.width > len(registers):
                raise AddressError(f"a write must cover all of {entry.name}")
            writes.append((entry.point, layout.from_registers(registers[done : done + layout.width])))
            done += layout.width
        for point, value in writes:
            point.write(value)

    def _cell(self, area: str, address: int) -> tuple[RegisterEntry, Layout]:
        try:
            return self._cells[area, address]
        except KeyError:
            raise AddressError(f"nothing is mapped at {area} {address}") from None
