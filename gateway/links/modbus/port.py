"""The port for Modbus."""

from collections.abc import Mapping
from functools import lru_cache

from pymodbus.pdu import ModbusPDU

from gateway.links.modbus.codec import Field, RegisterSpan, plan_reads
from gateway.links.modbus.line import Line, RtuLine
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


class ModbusPort(NetworkPort):
    def __init__(self, connection: ModbusConnection, tags: Mapping[str, Tag]) -> None:
        super().__init__("modbus " + (connection.device or f"{connection.host}:{connection.port}"))
        self._connection, self._tags = connection, tags
        self._fields = {signal: Field(connection, tag) for signal, tag in tags.items()}
        self._spans = lru_cache(maxsize=256)(self._plan)
        self._line = Line(connection) if connection.framing == "tcp" else RtuLine(connection)

    @property
    def connected(self) -> bool:
        return self._line.connected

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
        await self._line.open()

    async def _shut(self) -> None:
        self._line.shut()

    def _plan(self, signals: tuple[str, ...]) -> list[RegisterSpan]:
        return plan_reads({self._fields[signal] for signal in signals})

    async def _read_span(self, span: RegisterSpan) -> dict[Field, Reading]:
        request = {
            "holding": self._line.read_holding_registers,
            "input": self._line.read_input_registers,
            "coil": self._line.read_coils,
            "discrete": self._line.read_discrete_inputs,
        }[span.area]
        count = span.stop - span.start
        reply = await request(span.start, count=count, device_id=self._connection.unit_id)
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

    async def _read_refused(self, span: RegisterSpan, reply: ModbusPDU) -> dict[Field, Reading]:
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
        line, unit = self._line, self._connection.unit_id
        if field.area == "coil":
            reply = await line.write_coil(field.start, bool(registers[0]), device_id=unit)
            return reply, reply.bits[:1] == [bool(registers[0])]
        if self._connection.write_function == 6:
            reply = await line.write_register(field.start, registers[0], device_id=unit)
            return reply, reply.registers == registers
        reply = await line.write_registers(field.start, registers, device_id=unit)
        return reply, reply.count == len(registers)


def _describe(reply: ModbusPDU) -> str:
    code = reply.exception_code
    return f"Modbus exception {code} ({(REFUSALS | FAULTS | UNREACHABLE).get(code, 'not a standard code')})"
