"""Where a signal lives."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from gateway.tables import Number, Table, Whole

ByteOrder = Literal["ABCD", "CDAB", "BADC", "DCBA"]
"""CDAB reverses the registers of a value, BADC swaps the bytes in each register, and DCBA does both."""
Area = Literal["holding", "input", "coil", "discrete"]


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
        if type(data) is int:
            raise ValueError(f"write a Modbus address as {{ address = {data} }}, and a node id in quotes")
        return {"node": data} if isinstance(data, str) else data

    @model_validator(mode="after")
    def _usable(self) -> Self:
        if self.node is None and self.address is None:
            raise ValueError("a tag needs a node (OPC UA) or an address (Modbus)")
        if self.scale == 0:
            raise ValueError("scale cannot be 0")
        return self
