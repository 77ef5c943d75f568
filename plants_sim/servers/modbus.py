"""A Modbus TCP server that answers straight from a simulator's points."""

import asyncio
import logging
import math
import time
from collections.abc import AsyncIterator, Callable, Iterable, Mapping
from contextlib import asynccontextmanager
from typing import TypeVar

from pymodbus.constants import ExcCodes
from pymodbus.exceptions import NoSuchIdException
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from plants_sim.background import in_background
from plants_sim.errors import BadQualityError, DeferredError, RefusedError, UnansweredError
from plants_sim.faults import Link
from plants_sim.servers.loopback import cannot_listen, require_loopback
from plants_sim.servers.registers import AddressError, RegisterEntry, RegisterMap

T = TypeVar("T")
READ_AREAS = {1: "coil", 2: "discrete", 3: "holding", 4: "input"}
MASK_WRITE = 22
WRITE_AREAS = {5: "coil", 15: "coil", 6: "holding", 16: "holding", MASK_WRITE: "holding"}

logging.getLogger("pymodbus").setLevel(logging.CRITICAL + 1)


class Device:
    """Takes the place of pymodbus's own data store."""

    def __init__(self, units: Mapping[int, RegisterMap], link: Link) -> None:
        self._units, self._link = units, link
        self._written: list[int] = []
        self.mapped_from = -math.inf
        """After a restart, every address is unknown until this monotonic time."""

    async def async_getValues(self, unit: int, function: int, address: int, count: int) -> list[int] | ExcCodes:
        if function == MASK_WRITE:
            # pymodbus reads, masks and writes. With no wait here, nothing can come between.
            return await self._answer(unit, lambda held: held.read("holding", address, 1), replies=False)
        if function in WRITE_AREAS:
            # pymodbus builds the answer to a single write by reading; the standard asks for an echo.
            return self._written
        if function not in READ_AREAS:
            return ExcCodes.ILLEGAL_FUNCTION
        if self._link.exceeds("read_limit", count):
            return ExcCodes.ILLEGAL_VALUE
        return await self._answer(unit, lambda held: held.read(READ_AREAS[function], address, count))

    async def async_setValues(self, unit: int, function: int, address: int, values: list[int]) -> ExcCodes | None:
        if function not in WRITE_AREAS:
            return ExcCodes.ILLEGAL_FUNCTION
        answer = await self._answer(unit, lambda held: held.write(WRITE_AREAS[function], address, values))
        self._written = values
        return answer

    async def _answer(self, unit: int, request: Callable[[RegisterMap], T], *, replies: bool = True) -> T | ExcCodes:
        try:
            self._link.receive()
            if unit not in self._units:
                return ExcCodes.GATEWAY_NO_RESPONSE
            if time.monotonic() < self.mapped_from:
                return ExcCodes.ILLEGAL_ADDRESS
            if self._link.busy():
                return ExcCodes.DEVICE_BUSY
            answer = request(self._units[unit])
            if replies:
                await self._link.reply()
        except DeferredError:
            return ExcCodes.ACKNOWLEDGE
        except AddressError:
            return ExcCodes.ILLEGAL_ADDRESS
        except RefusedError:
            return ExcCodes.ILLEGAL_VALUE
        except BadQualityError:
            return ExcCodes.DEVICE_FAILURE
        except UnansweredError as error:
            # The one way to make pymodbus keep silent.
            raise NoSuchIdException("no answer") from error
        return answer


class Listener:
    def __init__(self, host: str, port: int, device: Device, link: Link) -> None:
        self._address, self._device, self._link = (host, port), device, link

    async def open(self) -> None:
        self._server = ModbusTcpServer(
            SimDevice(0, [SimData(0, datatype=DataType.REGISTERS)]),
            address=self._address,
            ignore_missing_devices=True,
            trace_connect=self._turn_away,
        )
        self._server.context = self._device  # type: ignore[assignment]
        if not await self._server.listen():
            raise cannot_listen(*self._address)

    async def close(self) -> None:
        await self._server.shutdown()  # type: ignore[no-untyped-call]

    async def act_out_restarts(self) -> None:
        while True:
            restart = await self._link.next_restart()
            await self.close()
            await asyncio.sleep(restart.seconds)
            self._device.mapped_from = time.monotonic() + restart.value
            await self.open()

    def _turn_away(self, connected: bool) -> None:
        connections = list(self._server.active_connections.values())
        if connected and (self._link.hit("outage") or self._link.exceeds("session_limit", len(connections))):
            asyncio.get_running_loop().call_soon(connections[-1].close)


@asynccontextmanager
async def serve_modbus(
    host: str, port: int, units: Mapping[int, Iterable[RegisterEntry]], link: Link
) -> AsyncIterator[None]:
    """`units` are the devices behind this port, by unit id."""
    require_loopback(host)
    listener = Listener(host, port, Device({unit: RegisterMap(entries) for unit, entries in units.items()}, link), link)
    await listener.open()
    try:
        async with in_background(listener.act_out_restarts()):
            yield
    finally:
        await listener.close()
