"""Connections, and the addresses of tags on them."""

import base64
import re
import struct
import uuid
from typing import Annotated, Any, Literal, NamedTuple, Self
from urllib.parse import unquote, urlsplit

from pydantic import Field, field_validator, model_validator

from gateway.site.base import Flag, Number, Seconds, Table, Whole

ByteOrder = Literal["ABCD", "CDAB", "BADC", "DCBA"]
"""CDAB reverses the registers of a value, BADC swaps the bytes in each register, and DCBA does both."""
Area = Literal["holding", "input", "coil", "discrete"]
BIT_AREAS = ("coil", "discrete")
WRITABLE_AREAS = ("holding", "coil")
STRUCT_CODES = {"float32": "f", "float64": "d", "int16": "h", "uint16": "H", "int32": "i", "uint32": "I"}
MODICON_AREAS: dict[int, Area] = {0: "coil", 1: "discrete", 3: "input", 4: "holding"}
NODE_ID = re.compile(r"(?:ns=([0-9]+);|nsu=([^;]+);)?([isgb])=(.+)", re.DOTALL)


class NodeAddress(NamedTuple):
    namespace: int | str
    """An index, or a URI whose index the server chooses."""
    identifier: int | str | uuid.UUID | bytes


class RegisterAddress(NamedTuple):
    area: Area
    start: int
    """As sent on the wire."""
    width: int
    """In registers; a bit counts as one."""


class Tag(Table):
    """Where a signal lives. It may have an address for each protocol; plain text is a node id."""

    node: str | None = None
    address: Annotated[Whole, Field(ge=0)] | None = None
    area: Area = "holding"
    type: Literal["float32", "float64", "int16", "uint16", "int32", "uint32"] = "float32"
    order: ByteOrder | None = None
    scale: Number = 1.0
    offset: Number = 0.0
    """value = raw · scale + offset, on either protocol."""

    @model_validator(mode="before")
    @classmethod
    def _text_is_a_node(cls, data: Any) -> Any:
        return {"node": data} if isinstance(data, str) else data

    @model_validator(mode="after")
    def _usable(self) -> Self:
        if self.node is None and self.address is None:
            raise ValueError("a tag needs a node (OPC UA) or an address (Modbus)")
        if self.scale == 0:
            raise ValueError("scale cannot be 0")
        return self


class OpcUaConnection(Table):
    protocol: Literal["opcua"]
    url: str
    insecure: Flag = False
    timeout: Seconds = 4.0
    max_nodes_per_read: Annotated[Whole, Field(ge=1)] = 500

    @field_validator("url")
    @classmethod
    def _opc_scheme(cls, url: str) -> str:
        if not url.startswith("opc.tcp://"):
            raise ValueError("must start with opc.tcp://")
        parts = urlsplit(url)
        if "@" in parts.netloc:
            raise ValueError("must not hold a user name or password, which would show in logs")
        if not parts.hostname or parts.port == 0:
            raise ValueError("needs a host and a usable port, as in opc.tcp://plc.example:4840")
        return url

    @property
    def endpoint(self) -> tuple[str, int]:
        parts = urlsplit(self.url)
        return parts.hostname or "", parts.port or 4840

    def reaches(self, tag: Tag) -> bool:
        return tag.node is not None

    def locate(self, tag: Tag) -> NodeAddress:
        """A text identifier is kept verbatim. Raises ValueError."""
        if tag.node is None:
            raise ValueError("has no node, which opcua needs")
        match = NODE_ID.fullmatch(tag.node)
        if not match:
            raise ValueError(f"{tag.node!r} is not a node id such as ns=3;s=Kp, ns=3;i=7 or nsu=urn:plc;s=Kp")
        index, uri, kind, text = match.groups()
        if int(index or 0) > 65535:
            raise ValueError(f"{tag.node!r} has a namespace index above 65535")
        try:
            return NodeAddress(unquote(uri) if uri else int(index or 0), _identifier(kind, text))
        except ValueError:
            expected = {"i": "a whole number below 2³²", "g": "a GUID", "b": "base64 text"}[kind]
            raise ValueError(f"{tag.node!r} needs {expected} after {kind}=") from None

    def check_tag(self, tag: Tag, *, written: bool = False) -> None:
        """Raises ValueError. Only the server knows whether a node can be written."""
        self.locate(tag)


def _identifier(kind: str, text: str) -> int | str | uuid.UUID | bytes:
    if kind == "s":
        return text
    if kind == "g":
        return uuid.UUID(text)
    if kind == "b":
        return base64.b64decode(text, validate=True)
    if not 0 <= int(text) < 2**32:
        raise ValueError(text)
    return int(text)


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


Connection = Annotated[OpcUaConnection | ModbusConnection, Field(discriminator="protocol")]
