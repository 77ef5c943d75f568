"""The port for Modbus."""

import time
from collections.abc import Hashable, Mapping, Sequence
from functools import lru_cache

from pymodbus.pdu import ModbusPDU

from gateway.links.modbus.codec import Field, RegisterSpan, plan_reads
from gateway.links.modbus.line import Line, RtuLine
from gateway.links.network import NetworkPort
from gateway.links.numbers import unusable
from gateway.links.port import BusyError, BusyReading, LinkError, Reading, WriteRefusedError
from gateway.site.modbus import BIT_AREAS, ModbusConnection
from gateway.site.tags import Area, Tag
from gateway.tuning.rounding import Rounding

STILL_WORKING, BUSY = 5, 6
REFUSALS = {1: "illegal function", 2: "illegal data address", 3: "illegal data value", BUSY: "device busy"}
"""After these a write has certainly not been applied."""
FAULTS = {4: "device failure", STILL_WORKING: "still working", 7: "negative acknowledge", 8: "memory parity error"}
UNREACHABLE = {10: "the gateway has no path to the device", 11: "the device does not answer; check unit_id"}
SILENCES_BEFORE_REST, REST_TIMEOUTS = 3, 4
"""A dead device holds up its whole line for each time-out, so it is then left alone for a while."""


class ModbusPort(NetworkPort):
    def __init__(
        self, connection: ModbusConnection, tags: Mapping[str, Tag], lines: dict[Hashable, Line] | None
    ) -> None:
        super().__init__(
            "modbus " + (connection.device or f"{connection.host}:{connection.port}"), connection.busy_time
        )
        self._connection, self._tags = connection, tags
        self._fields = {signal: Field(connection, tag) for signal, tag in tags.items()}
        self._spans = lru_cache(maxsize=256)(self._plan)
        self._line = Line(connection) if connection.framing == "tcp" else RtuLine(connection)
        if lines is not None and not connection.own_socket:
            self._line = lines.setdefault((connection.framing, connection.endpoint), self._line)
        self._line.suit(connection)
        self._offers_mask_write = connection.mask_write
        self._silences, self._rests_until = 0, 0.0

    @property
    def connected(self) -> bool:
        return self._line.serves(self)

    async def unwritable(self, signals: tuple[str, ...]) -> dict[str, str]:
        """Modbus has no way to ask for rights, so only the register map tells."""
        problems = {}
        for signal in signals:
            try:
                self._connection.check_tag(self._tags[signal], written=True)
            except ValueError as error:
                problems[signal] = str(error)
        return problems

    def text(self, signal: str) -> str | None:
        return None

    def rounding(self, signal: str) -> Rounding:
        return self._fields[signal].number.rounding()

    async def _open(self) -> None:
        if self._line.users and time.monotonic() < self._rests_until:
            raise LinkError(f"unit {self._connection.unit_id} does not answer, so it rests while others use the line")
        await self._line.join(self)

    async def _shut(self) -> None:
        self._line.leave(self)

    async def _read(self, signals: tuple[str, ...]) -> list[Reading]:
        readings: dict[Field, Reading] = {}
        for span in self._spans(signals):
            readings |= await self._read_span(span)
        return [readings[self._fields[signal]] for signal in signals]

    async def _write(self, signal: str, value: float) -> None:
        field = self._fields[signal]
        try:
            self._connection.check_tag(self._tags[signal], written=True)
            registers = field.encode(value)
        except ValueError as error:
            raise WriteRefusedError(f"{signal}: {error}") from error
        if field.bits:
            if await self._write_masked(signal, field.masks(value)):
                return
            reply, around = await self._fetch(field.area, field.start, field.width)
            if reply.isError():
                raise _refusal(signal, reply)
            registers = field.encode(value, around)
            self._rewrites.begin((field.start, field.width), signal, field.decode, around, registers)
        reply, echoed = await self._send(field, registers)
        _confirm(signal, reply, echoed and reply.address == field.start)

    async def _write_masked(self, signal: str, masks: list[tuple[int, int, int]]) -> bool:
        """Has the device itself change just these bits. Returns False if it will not."""
        if not self._offers_mask_write or len(masks) > 1:
            return False
        ((address, keep, put),) = masks
        reply = await self._line.mask_write_register(
            address=address, and_mask=keep, or_mask=put, device_id=self._connection.unit_id
        )
        if reply.isError() and reply.exception_code in REFUSALS.keys() - {BUSY}:
            self._offers_mask_write = reply.exception_code != 1
            return False
        echo = tuple(getattr(reply, key, None) for key in ("address", "and_mask", "or_mask"))
        _confirm(signal, reply, echo == masks[0])
        return True

    def _plan(self, signals: tuple[str, ...]) -> list[RegisterSpan]:
        return plan_reads({self._fields[signal] for signal in signals})

    async def _fetch(self, area: Area, start: int, count: int) -> tuple[ModbusPDU, Sequence[int]]:
        """The reply, and its values unless it is a refusal."""
        request = {
            "holding": self._line.read_holding_registers,
            "input": self._line.read_input_registers,
            "coil": self._line.read_coils,
            "discrete": self._line.read_discrete_inputs,
        }[area]
        try:
            reply = await request(start, count=count, device_id=self._connection.unit_id)
            if reply.isError() and reply.exception_code in UNREACHABLE:
                raise LinkError(_describe(reply))
        except LinkError:
            self._silences += 1
            if self._silences >= SILENCES_BEFORE_REST:
                self._rests_until = time.monotonic() + REST_TIMEOUTS * self._connection.timeout
            raise
        self._silences = 0
        # Bits come padded to whole bytes.
        values = reply.bits[:count] if area in BIT_AREAS else reply.registers
        if not reply.isError() and len(values) != count:
            raise LinkError(f"asked for {count} values from {area} {start}, but got {len(values)}")
        return reply, values

    async def _read_span(self, span: RegisterSpan) -> dict[Field, Reading]:
        reply, values = await self._fetch(span.area, span.start, span.stop - span.start)
        if reply.isError():
            return await self._read_refused(span, reply)
        return {
            field: field.decode(values[field.start - span.start : field.start - span.start + field.width])
            for field in span.fields
        }

    async def _read_refused(self, span: RegisterSpan, reply: ModbusPDU) -> dict[Field, Reading]:
        """Reads each half apart, which finds a bad tag and also suits devices with a low limit per read."""
        if reply.exception_code in (STILL_WORKING, BUSY):
            return dict.fromkeys(span.fields, BusyReading(*unusable(_describe(reply))))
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


def _confirm(signal: str, reply: ModbusPDU, echoed: bool) -> None:
    """A device that is still working has taken the write, and a reading will show the outcome."""
    if not reply.isError():
        if not echoed:
            raise LinkError(f"{signal}: the answer does not match the write")
    elif reply.exception_code in REFUSALS:
        raise _refusal(signal, reply)
    elif reply.exception_code != STILL_WORKING:
        raise LinkError(f"{signal}: {_describe(reply)}")


def _refusal(signal: str, reply: ModbusPDU) -> WriteRefusedError:
    kind = BusyError if reply.exception_code in (STILL_WORKING, BUSY) else WriteRefusedError
    return kind(f"{signal}: {_describe(reply)}")


def _describe(reply: ModbusPDU) -> str:
    code = reply.exception_code
    return f"Modbus exception {code} ({(REFUSALS | FAULTS | UNREACHABLE).get(code, 'not a standard code')})"
