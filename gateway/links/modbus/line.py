"""One Modbus device on any framing. A request goes out once, and gets its own reply or none."""

import asyncio
import logging
import time
from collections.abc import Awaitable
from typing import Any, NamedTuple

from pymodbus import FramerType
from pymodbus.client import AsyncModbusSerialClient, AsyncModbusTcpClient, ModbusBaseClient
from pymodbus.client.mixin import ModbusClientMixin
from pymodbus.exceptions import ModbusIOException
from pymodbus.pdu import ModbusPDU
from pymodbus.pdu.bit_message import ReadCoilsRequest, ReadDiscreteInputsRequest
from pymodbus.pdu.register_message import ReadHoldingRegistersRequest, ReadInputRegistersRequest

from gateway.links.network import close_abortively
from gateway.links.port import LinkError
from gateway.site.modbus import ModbusConnection

PROBES = (ReadInputRegistersRequest, ReadHoldingRegistersRequest, ReadDiscreteInputsRequest, ReadCoilsRequest)
LOST_AFTER_TIMEOUTS = 20
"""Without an end to the wait, a device that ignores probes could never be restored."""
FRAME_GAP_BITS, SHORTEST_FRAME_GAP = 3.5 * 11, 0.00175

logging.getLogger("pymodbus").setLevel(logging.CRITICAL + 1)


class Line(ModbusClientMixin[Awaitable[ModbusPDU]]):
    """Modbus TCP, whose replies carry their request's number."""

    def __init__(self, connection: ModbusConnection) -> None:
        self._connection = connection
        self._client: ModbusBaseClient | None = None
        self._last_number = 0
        # By default pymodbus sends an unanswered write again, even on a new connection.
        self._options: dict[str, Any] = {"timeout": connection.timeout, "retries": 0, "reconnect_delay": 0}

    @property
    def connected(self) -> bool:
        return self._client is not None and self._client.connected

    async def open(self) -> None:
        self._client = self._new_client()
        if not await self._client.connect():
            hint = "; check that it exists, that this user may open it, and that no other program holds it"
            raise LinkError("cannot connect" + (hint if self._connection.device else ""))
        if not self._connection.device:
            close_abortively(self._client.ctx.transport)
        # pymodbus would count from 1 again, and a converter may pass an old reply to the new socket.
        self._client.ctx.next_tid = self._last_number

    def shut(self) -> None:
        if self._client:
            self._last_number = self._client.ctx.next_tid or self._last_number
            self._client.close()
            self._client = None

    async def execute(self, no_response_expected: bool, request: ModbusPDU) -> ModbusPDU:
        return await self._ask(request)

    def _new_client(self) -> ModbusBaseClient:
        return AsyncModbusTcpClient(self._connection.host, port=self._connection.port, **self._options)

    async def _ask(self, request: ModbusPDU) -> ModbusPDU:
        if self._client is None:
            raise LinkError("not connected")
        try:
            return await self._client.execute(False, request)
        except ModbusIOException as error:
            raise LinkError("no usable answer in time") from error


class Unanswered(NamedTuple):
    function: int
    lost_at: float


class RtuLine(Line):
    """RTU replies carry no number, and reopening a serial line or a converter's socket does not stop a late one.

    But a device answers in order. So a function that went unanswered is not used again until the device has
    answered something later: a one-value read with another function, for which a refusal will do.
    """

    def __init__(self, connection: ModbusConnection) -> None:
        super().__init__(connection)
        self._options |= {"framer": FramerType.RTU, "trace_pdu": self._track}
        self._gap = max(FRAME_GAP_BITS / connection.baud_rate, SHORTEST_FRAME_GAP) if connection.device else 0.0
        self._unanswered: list[Unanswered] = []
        self._in_flight: asyncio.Task[ModbusPDU] | None = None

    def shut(self) -> None:
        if self._in_flight:
            self._in_flight.cancel()
        super().shut()

    async def execute(self, no_response_expected: bool, request: ModbusPDU) -> ModbusPDU:
        if self._in_flight and not self._in_flight.done():
            await asyncio.wait([self._in_flight])
        while probe := self._probe_before(request):
            await self._take_turn(probe)
        return await self._take_turn(request)

    def _new_client(self) -> ModbusBaseClient:
        line = self._connection
        if not line.device:
            return super()._new_client()
        return AsyncModbusSerialClient(
            line.device,
            baudrate=line.baud_rate,
            parity=line.parity[0].upper(),
            stopbits=line.stop_bits,
            **self._options,
        )

    async def _take_turn(self, request: ModbusPDU) -> ModbusPDU:
        """The exchange outlives a cancelled caller, so that the next request cannot talk over its reply."""
        await asyncio.sleep(self._gap)
        self._in_flight = asyncio.create_task(self._ask(request))
        self._in_flight.add_done_callback(lambda done: done.cancelled() or done.exception())
        await asyncio.wait([self._in_flight])
        return self._in_flight.result()

    def _probe_before(self, request: ModbusPDU) -> ModbusPDU | None:
        self._unanswered = [each for each in self._unanswered if each.lost_at > time.monotonic()]
        functions = [each.function for each in self._unanswered]
        if request.function_code not in functions:
            return None
        while functions[-1] != request.function_code:
            functions.pop()
        others = [each for each in PROBES if each.function_code != request.function_code]
        probe = min(others, key=lambda each: functions.count(each.function_code))
        return probe(address=0, count=1, dev_id=request.dev_id)

    def _track(self, sending: bool, pdu: ModbusPDU) -> ModbusPDU:
        function, functions = pdu.function_code & 0x7F, [each.function for each in self._unanswered]
        if sending:
            lost_at = time.monotonic() + LOST_AFTER_TIMEOUTS * self._connection.timeout
            self._unanswered.append(Unanswered(function, lost_at))
        elif function in functions:
            del self._unanswered[: functions.index(function) + 1]
        return pdu
