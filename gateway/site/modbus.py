"""A Modbus connection, and its register addresses."""

import struct
from collections.abc import Mapping
from os.path import realpath
from typing import Annotated, Literal, NamedTuple, Self

from pydantic import Field, model_validator

from gateway.site.tags import Area, ByteOrder, Place, Tag
from gateway.tables import Flag, Seconds, SecondsOrZero, Table, Whole

BIT_AREAS = ("coil", "discrete")
WRITABLE_AREAS = ("holding", "coil")
STRUCT_CODES = {"float32": "f", "float64": "d", "int16": "h", "uint16": "H", "int32": "i", "uint32": "I"}
MODICON_AREAS: dict[int, Area] = {0: "coil", 1: "discrete", 3: "input", 4: "holding"}
NETWORK_KEYS, SERIAL_KEYS = ("host", "port"), ("device", "baud_rate", "parity", "stop_bits")


class RegisterAddress(NamedTuple):
    area: Area
    start: int
    """As sent on the wire."""
    width: int
    """In registers; a bit counts as one."""


class ModbusConnection(Table):
    protocol: Literal["modbus"]
    framing: Literal["tcp", "rtu_over_tcp", "serial"] = "tcp"
    host: str = ""
    port: Annotated[Whole, Field(ge=1, le=65535)] = 502
    device: str = ""
    baud_rate: Annotated[Whole, Field(ge=50, le=4_000_000)] = 19200
    parity: Literal["none", "even", "odd"] = "even"
    stop_bits: Literal[1, 2] = 1
    unit_id: Annotated[Whole, Field(ge=0, le=255)] = 1
    notation: Literal["wire", "modicon"]
    """`wire` counts from 0; `modicon` is 40001 for the first holding register, and implies the area."""
    order: ByteOrder = "ABCD"
    write_function: Literal[6, 16] = 16
    mask_write: Flag = True
    """Whether to try function 22 for a bit."""
    timeout: Seconds = 2.0
    busy_time: SecondsOrZero = 3.0
    """How long the device may answer that it is busy, after a write."""
    pause: SecondsOrZero = 0.0
    """The silence between a reply and the next request on the line."""
    own_socket: Flag = False
    """Do not share a socket with the other connections to this host and port."""

    @property
    def endpoint(self) -> tuple[str, int]:
        """Host and port, or a serial line's real path and 0."""
        return (realpath(self.device), 0) if self.device else (self.host, self.port)

    @model_validator(mode="after")
    def _suits_framing(self) -> Self:
        needed, foreign = ("device", NETWORK_KEYS) if self.framing == "serial" else ("host", SERIAL_KEYS)
        for key in foreign:
            if getattr(self, key) != type(self).model_fields[key].default:
                raise ValueError(f'{key} does not go with framing = "{self.framing}"')
        if not getattr(self, needed):
            raise ValueError(f'framing = "{self.framing}" needs {needed}')
        if self.framing != "tcp" and self.own_socket:
            raise ValueError('own_socket needs framing = "tcp": an RTU line has one master')
        if self.framing != "tcp" and self.unit_id == 0:
            raise ValueError("on RTU, unit_id = 0 is a broadcast: every device would take each write, and none answer")
        return self

    @property
    def warnings(self) -> list[str]:
        return []

    def reaches(self, tag: Tag) -> bool:
        return tag.address is not None and not tag.texts

    def locate(self, tag: Tag) -> RegisterAddress:
        """Raises ValueError."""
        if tag.address is None:
            raise ValueError("has no address, which modbus needs")
        area, start = _from_modicon(tag.address) if self.notation == "modicon" else (tag.area, tag.address)
        if area != tag.area and "area" in tag.model_fields_set:
            raise ValueError(f"address {tag.address} lies in the {area} area, but area says {tag.area}")
        width = 1 if area in BIT_AREAS else struct.calcsize(">" + STRUCT_CODES[tag.type]) // 2
        start += width * (tag.index or 0)
        if start + width > 65536:
            raise ValueError(f"address {tag.address} runs past the end of the {area} area")
        return RegisterAddress(area, start, width)

    def places(self, tag: Tag) -> set[Place]:
        """Each of a value's registers, or of a field's bits as they lie on the wire."""
        (area, start, width), order = self.locate(tag), tag.order or self.order
        registers = range(start, start + width)[:: 1 if order in ("CDAB", "DCBA") else -1]
        swap = 8 if order in ("BADC", "DCBA") else 0
        bits: set[Place] = {(area, registers[bit // 16], bit % 16 ^ swap) for bit in tag.bit_numbers}
        return bits or {(area, register) for register in registers}

    def check_tag(self, tag: Tag, *, written: bool = False) -> None:
        """Raises ValueError if the tag cannot be read or, with `written`, cannot be written."""
        area, _, width = self.locate(tag)
        if tag.texts:
            raise ValueError("holds a number on Modbus, so form.auto and form.manual cannot be text")
        if tag.bit is not None and (area in BIT_AREAS or "int" not in tag.type):
            raise ValueError(
                f"bit needs a register of an integer type, not a {area if area in BIT_AREAS else tag.type}"
            )
        if tag.bit_numbers.stop > 16 * width:
            raise ValueError(f"bit {tag.bit_numbers[-1]} lies outside its {tag.type}, which has 0 to {16 * width - 1}")
        if written and area not in WRITABLE_AREAS:
            raise ValueError(f"lies in the {area} area, which cannot be written")
        if written and width > 1 and self.write_function == 6:
            raise ValueError(
                f"is a {tag.type}, and write_function = 6 would leave it half-written between registers; "
                "use write_function = 16 or a 16-bit type"
            )


def refuse_mismatched_lines(connections: Mapping[str, object]) -> None:
    """The devices on one serial line must all speak at one speed."""
    firsts: dict[tuple[str, int], str] = {}
    for name, connection in connections.items():
        if isinstance(connection, ModbusConnection) and connection.device:
            first = firsts.setdefault(connection.endpoint, name)
            for key in SERIAL_KEYS[1:]:
                if getattr(connection, key) != getattr(connections[first], key):
                    raise ValueError(f"connections {first!r} and {name!r} share a serial line, so need the same {key}")


def _from_modicon(number: int) -> tuple[Area, int]:
    prefix, position = divmod(number, 10_000 if number < 100_000 else 100_000)
    if prefix not in MODICON_AREAS or position == 0:
        raise ValueError(
            f"address {number} is not in modicon notation, where coils start at 1, discrete inputs at 10001, "
            "input registers at 30001 and holding registers at 40001"
        )
    return MODICON_AREAS[prefix], position - 1
