"""A Modbus TCP server that answers straight from a simulator's points."""

import logging
from collections.abc import AsyncIterator, Iterable
from contextlib import asynccontextmanager

from pymodbus.constants import ExcCodes
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from plants_sim.errors import RefusedError
from plants_sim.servers.loopback import cannot_listen, require_loopback
from plants_sim.servers.registers import AddressError, RegisterEntry, RegisterMap

READ_AREAS = {1: "coil", 2: "discrete", 3: "holding", 4: "input"}
WRITE_AREAS = {5: "coil", 15: "coil", 6: "holding", 16: "holding"}

logging.getLogger("pymodbus").setLevel(logging.CRITICAL + 1)


class Device:
    """Takes the place of pymodbus's own data store."""

    def __init__(self, unit_id: int, registers: RegisterMap) -> None:
        self._unit_id, self._registers = unit_id, registers
        self._written: list[int] = []

    async def async_getValues(self, unit: int, function: int, address: int, count: int) -> list[int] | ExcCodes:
        if function in WRITE_AREAS:
            # pymodbus builds the answer to a single write by reading; the standard asks for an echo.
            return self._written
        if unit != self._unit_id:
            return ExcCodes.GATEWAY_NO_RESPONSE
        if function not in READ_AREAS:
            return ExcCodes.ILLEGAL_FUNCTION
        try:
            return self._registers.read(READ_AREAS[function], address, count)
        except AddressError:
            return ExcCodes.ILLEGAL_ADDRESS

    async def async_setValues(self, unit: int, function: int, address: int, values: list[int]) -> ExcCodes | None:
        if unit != self._unit_id:
            return ExcCodes.GATEWAY_NO_RESPONSE
        if function not in WRITE_AREAS:
            return ExcCodes.ILLEGAL_FUNCTION
        try:
            self._registers.write(WRITE_AREAS[function], address, values)
        except AddressError:
            return ExcCodes.ILLEGAL_ADDRESS
        except RefusedError:
            return ExcCodes.ILLEGAL_VALUE
        self._written = values
        return None


@asynccontextmanager
async def serve_modbus(
    host: str, port: int, unit_id: int, entries: Iterable[RegisterEntry]
) -> AsyncIterator[ModbusTcpServer]:
    require_loopback(host)
    device = Device(unit_id, RegisterMap(entries))
    server = ModbusTcpServer(SimDevice(0, [SimData(0, datatype=DataType.REGISTERS)]), address=(host, port))
    server.context = device  # type: ignore[assignment]
    if not await server.listen():
        raise cannot_listen(host, port)
    try:
        yield server
    finally:
        await server.shutdown()  # type: ignore[no-untyped-call]
