"""The port for Modbus TCP."""

import logging
from collections.abc import Awaitable, Mapping
from functools import lru_cache

from pymodbus.client import AsyncModbusTcpClient
from pymodbus.exceptions import ModbusIOException
from pymodbus.pdu import ModbusPDU

from gateway.links.modbus_codec import Field, Span, plan_reads
from gateway.links.network import NetworkPort
from gateway.links.numbers import unusable
from gateway.links.port import LinkError, Reading, WriteRefusedError
from gateway.site.modbus import BIT_AREAS, ModbusConnection
from gateway.site.tags import Tag
from gateway.tuning.rounding import Rounding

REFUSALS = {1: "illegal function", 2: "illegal data address", 3: "illegal data value", 6: "device busy"}
"""After these a write has certainly not been applied."""
FAULTS = {4: "device failure", 5: "still working", 7: "negative acknowledge", 8: "memory parity error"}
UNREACHABLE = {10: "the gateway has no path to the device", 11: "the device does not answer; check unit_id"}

logging.getLogger("pymodbus").setLevel(logging.CRITICAL + 1)


class ModbusPort(NetworkPort):
    _client: AsyncModbusTcpClient

    def __init__(self, connection: ModbusConnection, tags: Mapping[str, Tag]) -> None:
        super().__init__(f"modbus {connection.host}:{connection.port}")
        self._connection, self._tags = connection, tags
        self._fields = {signal: Field(connection, tag) for signal, tag in tags.items()}
        self._spans = lru_cache(maxsize=256)(self._plan)
        self._is_open = False

    @property
    def connected(self) -> bool:
        return self._is_open and self._client.connected

    async def read(self, signals: tuple[str, ...]) -> list[Reading]:
        spans = self._spans(signals)
        readings: dict[Field, Reading] = {}
        async with self._exchange():
            for span in spans:
                readings |= await self._read_span(span)
        return [readings[self._fields[signal]] for signal in signals]

    async def write(self, signal: str, value: float) -> None:
        field = self._fields[signal]
        try:
            self._connection.check_tag(self._tags[signal], written=True)
            registers = field.encode(value)
        except ValueError as error:
            raise WriteRefusedError(f"{signal}: {error}") from error
        async with self._exchange():
            reply, echoed = await self._send(field, registers)
            if reply.isError():
                kind = WriteRefusedError if reply.exception_code in REFUSALS else LinkError
                raise kind(f"{signal}: {_describe(reply)}")
            if reply.address != field.start or not echoed:
                raise LinkError(f"{signal}: the answer does not match the write")

    def rounding(self, signal: str) -> Rounding:
        return self._fields[signal].number.rounding()

    async def _open(self) -> None:
        host, port = self._connection.endpoint
        # By default pymodbus sends an unanswered write again, even on a new connection.
        self._client = AsyncModbusTcpClient(
            host, port=port, timeout=self._connection.timeout, retries=0, reconnect_delay=0
        )
        self._is_open = True
        if not await self._client.connect():
            raise LinkError("cannot connect")

    async def _shut(self) -> None:
        if self._is_open:
            self._is_open = False
            self._client.close()

    def _plan(self, signals: tuple[str, ...]) -> list[Span]:
        return plan_reads({self._fields[signal] for signal in signals})

    async def _read_span(self, span: Span) -> dict[Field, Reading]:
        request = {
            "holding": self._client.read_holding_registers,
            "input": self._client.read_input_registers,
            "coil": self._client.read_coils,
            "discrete": self._client.read_discrete_inputs,
        }[span.area]
        count = span.stop - span.start
        reply = await _answer(request(span.start, count=count, device_id=self._connection.unit_id))
        if reply.isError():
            return await self._read_refused(span, reply)
        # Bits come padded to whole bytes.
        values = reply.bits[:count] if span.area in BIT_AREAS else reply.registers
        if len(values) != count:
            raise LinkError(f"asked for {count} values from {span.area} {span.start}, but got {len(values)}")
        return {
            field: field.decode(values[field.start - span.start : field.start - span.start + field.width])
            for field in span.fields
        }

    async def _read_refused(self, span: Span, reply: ModbusPDU) -> dict[Field, Reading]:
        """Reads each half apart, which finds a bad tag and also suits devices with a low limit per read."""
        if reply.exception_code in UNREACHABLE:
            raise LinkError(_describe(reply))
        if len(span.fields) == 1:
            return {span.fields[0]: unusable(_describe(reply))}
        middle = len(span.fields) // 2
        readings: dict[Field, Reading] = {}
        for part in plan_reads(span.fields[:middle]) + plan_reads(span.fields[middle:]):
            readings |= await self._read_span(part)
        return readings

    async def _send(self, field: Field, registers: list[int]) -> tuple[ModbusPDU, bool]:
        """The reply, and whether it echoes what was sent."""
        client, unit = self._client, self._connection.unit_id
        if field.area == "coil":
            reply = await _answer(client.write_coil(field.start, bool(registers[0]), device_id=unit))
            return reply, reply.bits[:1] == [bool(registers[0])]
        if self._connection.write_function == 6:
            reply = await _answer(client.write_register(field.start, registers[0], device_id=unit))
            return reply, reply.registers == registers
        reply = await _answer(client.write_registers(field.start, registers, device_id=unit))
        return reply, reply.count == len(registers)


async def _answer(request: Awaitable[ModbusPDU]) -> ModbusPDU:
    try:
        return await request
    except ModbusIOException as error:
        raise LinkError("no usable answer in time") from error


def _describe(reply: ModbusPDU) -> str:
    code = reply.exception_code
    return f"Modbus exception {code} ({(REFUSALS | FAULTS | UNREACHABLE).get(code, 'not a standard code')})"
