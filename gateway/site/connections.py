"""The kinds of connection."""

from typing import Annotated

from pydantic import Field

from gateway.site.modbus import ModbusConnection
from gateway.site.opcua import OpcUaConnection

Connection = Annotated[OpcUaConnection | ModbusConnection, Field(discriminator="protocol")]
