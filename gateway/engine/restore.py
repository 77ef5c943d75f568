"""Undoes the ledger backwards, so that settings and modes pass only through states that they have been in."""

import asyncio
from collections.abc import Awaitable, Callable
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
    # An earlier attempt may have got a loop back into auto, but not its setpoint.
    failure, blocked = await _failure_of(return_setpoints(writer, sampler)), False
    for change in reversed(changes):
        # Tuning and modes must keep their order, but a stuck one need not hold up setpoints and loads.
        free = change.signal in (*wiring.sp, *wiring.load)
        if (free or not blocked) and (error := await _failure_of(_undo(writer, change))):
            failure, blocked = failure or error, blocked or not (free or change.signal in wiring.op)
        if change.signal in wiring.mode and (error := await _failure_of(return_setpoints(writer, sampler))):
            failure = failure or error
        if sampler:
            await sampler.keep_up()
    if failure:
        raise failure
    await (sampler or writer.clock).wait_scan()
    for signal, original in {change.signal: change.old for change in reversed(changes)}.items():
        value = await wiring.good_value(signal)
        if not wiring.same(signal, value, original) and await _is_ours(writer, signal, value):
            raise WriteFailedError(f"{signal} was put back to {original:g}, but reads {value:g}")
    del ledger.changes[mark:]
    ledger.mark()
    ledger.unsettled -= {change.signal for change in changes}
    writer.journal.save()


async def return_setpoints(writer: Writer, sampler: Sampler | None = None) -> None:
    """Gives each loop that is back in auto the setpoint that it had before it tracked the PV."""
    wiring, ledger = writer.wiring, writer.ledger
    for signal, wanted in list(ledger.tracked.items()):
        if not await _in_mode(writer, wiring.sp.index(signal), auto=True):
            continue
        value = await wiring.good_value(signal)
        if wiring.same(signal, value, wanted) or _left_by_a_write(writer, signal, value):
            writer.expected[signal] = wanted
            if not wiring.same(signal, value, wanted):
                await writer.revert(Change(signal, wanted, value), value)
            # The block may track once more before auto takes hold.
            await (sampler or writer.clock).wait_scan()
            if not wiring.same(signal, value := await wiring.good_value(signal), wanted):
                raise WriteFailedError(f"{signal} was put back to {wanted:g}, but reads {value:g}")
        else:
            leave_alone(writer, signal, value)
        del ledger.tracked[signal]
        ledger.unsettled.discard(signal)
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


async def _failure_of(step: Awaitable[None]) -> WriteFailedError | None:
    try:
        await step
    except WriteFailedError as error:
        return error
    return None


async def _undo(writer: Writer, change: Change) -> None:
    wiring, signal = writer.wiring, change.signal
    value = await wiring.good_value(signal)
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
        if wiring.mode[loop] in ledger.foreign or not await _in_mode(writer, loop, auto=False):
            return False
    if signal in wiring.sp:
        loop = wiring.sp.index(signal)
        if wiring.unit.loops[loop].setpoint_tracking and not await _in_mode(writer, loop, auto=True):
            return False
    if _left_by_a_write(writer, signal, value) or _written_before(writer, signal, value):
        return True
    leave_alone(writer, signal, value)
    return False


async def _in_mode(writer: Writer, loop: int, *, auto: bool) -> bool:
    wiring = writer.wiring
    return await wiring.good_value(wiring.mode[loop]) == wiring.mode_code(loop, auto)


def _left_by_a_write(writer: Writer, signal: str, value: float) -> bool:
    """Whether this is what the controller made of a write that has not settled, or that failed."""
    ledger = writer.ledger
    return signal in ledger.unsettled or (
        signal in ledger.residue and writer.wiring.same(signal, value, ledger.residue[signal])
    )


def _written_before(writer: Writer, signal: str, value: float) -> bool:
    return any(writer.wiring.same(signal, value, known) for known in writer.ledger.values_of(signal))


def leave_alone(writer: Writer, signal: str, value: float) -> None:
    writer.ledger.foreign.add(signal)
    writer.journal.save()
    writer.journal.note(GATEWAY, "left_alone", signal=signal, tag=writer.wiring.address(signal), value=value)
