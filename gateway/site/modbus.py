"""A Modbus connection, and its register addresses."""

import struct
from collections.abc import Mapping
from os.path import realpath
from typing import Annotated, Literal, NamedTuple, Self

from pydantic import Field, model_validator

from gateway.site.tags import Area, ByteOrder, Tag
from gateway.tables import Seconds, Table, Whole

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
    timeout: Seconds = 2.0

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
        if self.framing != "tcp" and self.unit_id == 0:
            raise ValueError("on RTU, unit_id = 0 is a broadcast: every device would take each write, and none answer")
        return self

    def reaches(self, tag: Tag) -> bool:
        return tag.address is not None

    def locate(self, tag: Tag) -> RegisterAddress:
        """Raises ValueError."""
        if tag.address is None:
            raise ValueError("has no address, which modbus needs")
        area, start = _from_modicon(tag.address) if self.notation == "modicon" else (tag.area, tag.address)
        if area != tag.area and "area" in tag.model_fields_set:
            raise ValueError(f"address {tag.address} lies in the {area} area, but area says {tag.area}")
        width = 1 if area in BIT_AREAS else struct.calcsize(">" + STRUCT_CODES[tag.type]) // 2
        if start + width > 65536:
            raise ValueError(f"address {tag.address} runs past the end of the {area} area")
        return RegisterAddress(area, start, width)

    def check_tag(self, tag: Tag, *, written: bool = False) -> None:
        """Raises ValueError if the tag cannot be read or, with `written`, cannot be written."""
        area, _, width = self.locate(tag)
        if written and area not in WRITABLE_AREAS:
            raise ValueError(f"lies in the {area} area, which cannot be written")
        if written and width > 1 and self.write_function == 6:
            raise ValueError(
                f"is a {tag.type}, and write_function = 6 would leave it half-written between registers; "
                "use write_function = 16 or a 16-bit type"
            )


def refuse_shared_lines(connections: Mapping[str, object]) -> None:
    """An RTU line has one master, and two connections would talk over each other."""
    masters: dict[tuple[str, int], str] = {}
    for name, connection in connections.items():
        if isinstance(connection, ModbusConnection) and connection.framing != "tcp":
            first = masters.setdefault(connection.endpoint, name)
            if first != name:
                raise ValueError(
                    f"connections {first!r} and {name!r} share one RTU line, which takes one connection; "
                    "reach several devices on a line through a Modbus TCP gateway"
                )


def _from_modicon(number: int) -> tuple[Area, int]:
    prefix, position = divmod(number, 10_000 if number < 100_000 else 100_000)
    if prefix not in MODICON_AREAS or position == 0:
        raise ValueError(
            f"address {number} is not in modicon notation, where coils start at 1, discrete inputs at 10001, "
            "input registers at 30001 and holding registers at 40001"
        )
    return MODICON_AREAS[prefix], position - 1
