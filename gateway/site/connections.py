"""Connections, and the addresses of tags on them."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from gateway.site.base import Flag, Number, Seconds, Table, Whole

ByteOrder = Literal["ABCD", "CDAB", "BADC", "DCBA"]


class Tag(Table):
    """Where a signal lives. It may have an address for each protocol; plain text is a node id."""

    node: str | None = None
    address: Annotated[Whole, Field(ge=0)] | None = None
    area: Literal["holding", "input", "coil", "discrete"] = "holding"
    type: Literal["float32", "float64", "int16", "uint16", "int32", "uint32"] = "float32"
    order: ByteOrder | None = None
    scale: Number = 1.0
    offset: Number = 0.0
    """value = raw · scale + offset."""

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
        return url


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


Connection = Annotated[OpcUaConnection | ModbusConnection, Field(discriminator="protocol")]
