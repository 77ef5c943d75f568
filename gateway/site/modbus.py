"""A Modbus connection, and its register addresses."""

import struct
from typing import Annotated, Literal, NamedTuple

from pydantic import Field

from gateway.site.base import Seconds, Table, Whole
from gateway.site.tags import Area, ByteOrder, Tag

BIT_AREAS = ("coil", "discrete")
WRITABLE_AREAS = ("holding", "coil")
STRUCT_CODES = {"float32": "f", "float64": "d", "int16": "h", "uint16": "H", "int32": "i", "uint32": "I"}
MODICON_AREAS: dict[int, Area] = {0: "coil", 1: "discrete", 3: "input", 4: "holding"}


class RegisterAddress(NamedTuple):
    area: Area
    start: int
    """As sent on the wire."""
    width: int
    """In registers; a bit counts as one."""


class ModbusConnection(Table):
    protocol: Literal["modbus"]
    host: str
    port: Annotated[Whole, Field(ge=1, le=65535)] = 502
    unit_id: Annotated[Whole, Field(ge=0, le=255)] = 1
    notation: Literal["wire", "modicon"]
    """`wire` counts from 0; `modicon` is 40001 for the first holding register, and implies the area."""
    order: ByteOrder = "ABCD"
    write_function: Literal[6, 16] = 16
    timeout: Seconds = 2.0

    @property
    def endpoint(self) -> tuple[str, int]:
        return self.host, self.port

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


def _from_modicon(number: int) -> tuple[Area, int]:
    prefix, position = divmod(number, 10_000 if number < 100_000 else 100_000)
    if prefix not in MODICON_AREAS or position == 0:
        raise ValueError(
            f"address {number} is not in modicon notation, where coils start at 1, discrete inputs at 10001, "
            "input registers at 30001 and holding registers at 40001"
        )
    return MODICON_AREAS[prefix], position - 1
