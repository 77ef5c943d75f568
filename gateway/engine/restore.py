"""Undoes the ledger backwards, so that the plant passes only through states that it has been in."""

import asyncio
from collections.abc import Callable
from typing import Protocol

import structlog

from gateway.engine.errors import WriteFailedError
from gateway.engine.handshake import Handshake
from gateway.engine.ledger import Change
from gateway.engine.writer import Writer
from gateway.store.accounts import GATEWAY

FIRST_RETRY, LONGEST_RETRY = 0.2, 5.0
"""Seconds."""
log = structlog.get_logger()


class Sampler(Protocol):
    """Keeps a running session's trace and guards going while changes are undone."""

    async def keep_up(self) -> None: ...

    async def wait_scan(self) -> None: ...


async def unwind(writer: Writer, mark: int, sampler: Sampler | None = None) -> None:
    """Undoes the changes from `mark` on, and checks them after a scan. Safe to repeat after any failure."""
    wiring, ledger = writer.wiring, writer.ledger
    changes = ledger.changes[mark:]
    if not changes:
        return
    failure: WriteFailedError | None = None
    blocked = False
    for change in reversed(changes):
        # Tuning and modes must keep their order, but a stuck one need not hold up setpoints and loads.
        free = change.signal in (*wiring.sp, *wiring.load)
        try:
            if free or not blocked:
                await _undo(writer, change)
        except WriteFailedError as error:
            failure, blocked = failure or error, blocked or not (free or change.signal in wiring.op)
        if sampler:
            await sampler.keep_up()
    if failure:
        raise failure
    await (sampler or writer.clock).wait_scan()
    for signal, original in {change.signal: change.old for change in reversed(changes)}.items():
        value = await _good_value(writer, signal)
        if not wiring.same(signal, value, original) and await _is_ours(writer, signal, value):
            raise WriteFailedError(f"{signal} was put back to {original:g}, but reads {value:g}")
    del ledger.changes[mark:]
    ledger.unsettled -= {change.signal for change in changes}
    writer.journal.save()


async def restore(writer: Writer, handshake: Handshake, alarm: Callable[[str | None], None]) -> None:
    """Undoes everything, however long it takes. `alarm` gets the reason for each failure, then None."""
    writer.grant, pause, last = None, FIRST_RETRY, None
    while writer.ledger.changes or writer.ledger.token:
        try:
            await writer.start_clock()
            await handshake.yield_if_taken()
            await unwind(writer, 0)
            await handshake.release()
        except Exception as error:
            # Even a fault of the gateway's own must not end the trying, or silence the alarm.
            handshake.fall_silent()
            if str(error) != last:
                log.critical("restore_failed", unit=writer.wiring.unit.name, cause=repr(error))
                writer.journal.note(GATEWAY, "restore_failed", cause=str(error))
            if isinstance(error, WriteFailedError):
                await writer.take_stock()
            last = str(error)
            alarm(last or repr(error))
            await asyncio.sleep(pause)
            pause = min(2 * pause, LONGEST_RETRY)
    alarm(None)


async def _undo(writer: Writer, change: Change) -> None:
    wiring, signal = writer.wiring, change.signal
    value = await _good_value(writer, signal)
    if wiring.same(signal, value, change.old) or not await _is_ours(writer, signal, value):
        return
    # An earlier attempt, or the watchdog, may already have gone further back than this change.
    further_back = not wiring.same(signal, value, change.new) and _written_before(writer, signal, value)
    if further_back:
        return
    if signal in wiring.mode:
        output = wiring.op[wiring.mode.index(signal)]
        if output in writer.ledger.foreign:
            # Someone is driving the valve by hand, and auto would take it away from them.
            leave_alone(writer, signal, value)
            return
        # The output that a loop hands over on its way back to manual is the gateway's doing.
        writer.ledger.unsettled.add(output)
    await writer.revert(change, value)


async def _is_ours(writer: Writer, signal: str, value: float) -> bool:
    wiring, ledger = writer.wiring, writer.ledger
    if signal in ledger.foreign:
        return False
    if signal in wiring.op:
        loop = wiring.op.index(signal)
        if wiring.mode[loop] in ledger.foreign:
            return False
        if await _good_value(writer, wiring.mode[loop]) != wiring.mode_code(loop, auto=False):
            return False
    if signal in ledger.unsettled or _written_before(writer, signal, value):
        return True
    if signal in ledger.residue and wiring.same(signal, value, ledger.residue[signal]):
        return True
    leave_alone(writer, signal, value)
    return False


def _written_before(writer: Writer, signal: str, value: float) -> bool:
    return any(writer.wiring.same(signal, value, known) for known in writer.ledger.values_of(signal))


def leave_alone(writer: Writer, signal: str, value: float) -> None:
    writer.ledger.foreign.add(signal)
    writer.journal.save()
    writer.journal.note(GATEWAY, "left_alone", signal=signal, tag=writer.wiring.address(signal), value=value)


async def _good_value(writer: Writer, signal: str) -> float:
    reading = await writer.wiring.read(signal)
    if reading.problem:
        raise WriteFailedError(f"{signal} cannot be read: {reading.problem}")
    return reading.value
