"""A socket or serial line, shared by the Modbus devices on it. A request goes out once, and gets its reply or none."""

import asyncio
import logging
import time
from collections import defaultdict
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
        self._options: dict[str, Any] = {"timeout": 0.0, "retries": 0, "reconnect_delay": 0}
        self._pause = self._quiet_until = 0.0
        self._turn = asyncio.Lock()
        self.users: set[object] = set()
        """The ports that have joined."""

    def suit(self, connection: ModbusConnection) -> None:
        """The slowest device sets the line's time-out and pause."""
        self._options["timeout"] = max(self._options["timeout"], connection.timeout)
        self._pause = max(self._pause, connection.pause)

    def serves(self, user: object) -> bool:
        """A line that was shut for one device's silence opens again for the others' next request."""
        return user in self.users and (self._client is None or self._client.connected)

    async def join(self, user: object) -> None:
        async with self._turn:
            await self._open()
            self.users.add(user)

    def leave(self, user: object) -> None:
        if self.users == {user}:
            self._shut()
        self.users.discard(user)

    async def execute(self, no_response_expected: bool, request: ModbusPDU) -> ModbusPDU:
        async with self._turn:
            if self._client is None:
                await self._open()
            try:
                return await self._send(request)
            except LinkError:
                self._shut()
                raise

    async def _open(self) -> None:
        if self._client and self._client.connected:
            return
        self._shut()
        client = self._new_client()
        try:
            if not await client.connect():
                hint = "; check that it exists, that this user may open it, and that no other program holds it"
                raise LinkError("cannot connect" + (hint if self._connection.device else ""))
        except BaseException:
            client.close()
            raise
        if not self._connection.device:
            close_abortively(client.ctx.transport)
        # pymodbus would count from 1 again, and a converter may pass an old reply to the new socket.
        client.ctx.next_tid, self._client = self._last_number, client

    def _shut(self) -> None:
        if self._client:
            self._last_number = self._client.ctx.next_tid or self._last_number
            self._client.close()
            self._client = None

    async def _send(self, request: ModbusPDU) -> ModbusPDU:
        await self._keep_quiet()
        return await self._ask(request)

    async def _keep_quiet(self) -> None:
        if (left := self._quiet_until - time.monotonic()) > 0:
            await asyncio.sleep(left)

    def _new_client(self) -> ModbusBaseClient:
        return AsyncModbusTcpClient(self._connection.host, port=self._connection.port, **self._options)

    async def _ask(self, request: ModbusPDU) -> ModbusPDU:
        if self._client is None:
            raise LinkError("not connected")
        try:
            return await self._client.execute(False, request)
        except ModbusIOException as error:
            raise LinkError("no usable answer in time") from error
        finally:
            self._quiet_until = time.monotonic() + self._pause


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
        self._pause = max(FRAME_GAP_BITS / connection.baud_rate, SHORTEST_FRAME_GAP) if connection.device else 0.0
        self._unanswered: defaultdict[int, list[Unanswered]] = defaultdict(list)
        """By unit id."""
        self._in_flight: asyncio.Task[ModbusPDU] | None = None

    def _shut(self) -> None:
        if self._in_flight:
            self._in_flight.cancel()
        super()._shut()

    async def _send(self, request: ModbusPDU) -> ModbusPDU:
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
        await self._keep_quiet()
        self._in_flight = asyncio.create_task(self._ask(request))
        self._in_flight.add_done_callback(lambda done: done.cancelled() or done.exception())
        await asyncio.wait([self._in_flight])
        return self._in_flight.result()

    def _probe_before(self, request: ModbusPDU) -> ModbusPDU | None:
        unanswered = self._unanswered[request.dev_id]
        unanswered[:] = [each for each in unanswered if each.lost_at > time.monotonic()]
        functions = [each.function for each in unanswered]
        if request.function_code not in functions:
            return None
        while functions[-1] != request.function_code:
            functions.pop()
        others = [each for each in PROBES if each.function_code != request.function_code]
        probe = min(others, key=lambda each: functions.count(each.function_code))
        return probe(address=0, count=1, dev_id=request.dev_id)

    def _track(self, sending: bool, pdu: ModbusPDU) -> ModbusPDU:
        unanswered = self._unanswered[pdu.dev_id]
        function, functions = pdu.function_code & 0x7F, [each.function for each in unanswered]
        if sending:
            lost_at = time.monotonic() + LOST_AFTER_TIMEOUTS * self._options["timeout"]
            unanswered.append(Unanswered(function, lost_at))
        elif function in functions:
            del unanswered[: functions.index(function) + 1]
        return pdu
