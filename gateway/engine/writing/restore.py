"""Carries out the decision to restore: read, decide, make one write, and again until nothing is left."""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Protocol

import structlog

from gateway.engine.writing.decision import Decision, Doubt, decide
from gateway.engine.writing.easing import Easing
from gateway.engine.writing.handshake import Handshake
from gateway.engine.writing.ledger import Change
from gateway.engine.writing.writer import Writer
from gateway.errors import WriteFailedError
from gateway.store.accounts import GATEWAY

FIRST_RETRY, LONGEST_RETRY = 0.2, 5.0
"""Seconds."""
CAME_BACK = "it was put back, and has changed again since"
log = structlog.get_logger()


class Sampler(Protocol):
    """Keeps a running session's trace and guards going while changes are undone."""

    async def keep_up(self) -> None: ...

    async def wait_scan(self) -> None: ...


async def undo_since(writer: Writer, mark: int, sampler: Sampler | None = None) -> None:
    """Within a session: undoes the changes from `mark` on, and forgets them."""
    ledger = writer.ledger
    if ledger.changes[mark:] or ledger.tracked:
        left = await unwind(writer, mark, sampler)
        writer.readings.check()
        for doubt in left.doubts:
            raise WriteFailedError(f"{doubt.signal} was not put back: {doubt.why}")
        if late := [sent.signal for sent in ledger.open]:
            raise WriteFailedError(f"a write to {late[0]} may still land")
        del ledger.changes[mark:]
        ledger.mark()
        ledger.tracked = {signal: value for signal, value in ledger.tracked.items() if signal not in ledger.known}
        writer.journal.save()


async def return_setpoints(writer: Writer, sampler: Sampler | None = None) -> None:
    """Gives each loop that is back in auto the setpoint that it had before it tracked the PV."""
    if any(signal in writer.ledger.known for signal in writer.ledger.tracked):
        await undo_since(writer, len(writer.ledger.changes), sampler)


async def unwind(writer: Writer, mark: int, sampler: Sampler | None = None, easing: Easing | None = None) -> Decision:
    """Undoes the changes from `mark` on, and checks them after a scan. Safe to repeat after any failure."""
    ledger, readings = writer.ledger, writer.readings
    made: list[Change] = []
    failures: dict[str, WriteFailedError] = {}
    easing = easing or _easing_for(writer, sampler)
    while True:
        decision = decide(ledger, writer.unit_io.signal_map, await readings.look(), mark)
        if sampler:
            readings.check()
        write = _next_write(decision, failures)
        if write is None:
            if failures or not any(sent.shown for sent in ledger.open):
                break
            await (sampler or writer.clock).wait_scan()
        elif any(each.signal == write.signal and each.new == write.new for each in made):
            failures[write.signal] = WriteFailedError(
                f"{write.signal} was put back to {write.new:g}, but reads {write.old:g}"
            )
        elif not await easing.wait_before(write.signal, write.new):
            try:
                made.append(easing.part_of(write))
                await writer.put_back(made[-1], sampler.keep_up if sampler else None)
            except WriteFailedError as error:
                failures[write.signal] = error
            if sampler:
                await sampler.keep_up()
    unread = [WriteFailedError(f"{each} cannot be read: {readings.problems.get(each)}") for each in decision.unread]
    if errors := [*failures.values(), *unread]:
        raise errors[0]
    if sampler:
        await easing.settle()
    return decision


def _easing_for(writer: Writer, sampler: Sampler | None) -> Easing:
    return Easing(writer, sampler.wait_scan if sampler else partial(_look_after_a_scan, writer))


async def _look_after_a_scan(writer: Writer) -> None:
    await writer.clock.wait_scan()
    await writer.readings.look()


def _next_write(decision: Decision, failures: dict[str, WriteFailedError]) -> Change | None:
    """A stuck write holds up those that must come after it, but no setpoint or load."""
    return next((each for each in (*decision.free, *decision.ordered[:1]) if each.signal not in failures), None)


async def restore(
    writer: Writer, handshake: Handshake, alarm: Callable[[str | None], None], waiting: Callable[[], None]
) -> Decision:
    """Undoes all that is the gateway's doing, however long it takes, and returns what is left.

    `alarm` gets the reason for each failure, then None. `waiting` is called while a write may still land.
    """
    writer.grant, ledger, pause, last = None, writer.ledger, FIRST_RETRY, None
    decision = Decision(left_alone=set(ledger.theirs))
    # One for all tries, or each failure would let a step follow the last before the loop had absorbed it.
    easing = _easing_for(writer, None)
    while ledger.changes or ledger.token:
        try:
            await writer.start_clock()
            decision = await unwind(writer, 0, easing=easing)
            alarm(None)
            if ledger.open:
                waiting()
                await asyncio.sleep(FIRST_RETRY)
                continue
            await writer.clear_staged()
            await handshake.release()
            return _after_release(writer, decision)
        except Exception as error:
            # Even a fault of the gateway's own must not end the trying, or silence the alarm.
            handshake.fall_silent()
            alarm(str(error) or repr(error))
            if str(error) != last:
                with suppress(Exception):
                    log.critical("restore_failed", unit=writer.unit_io.unit.name, cause=repr(error))
                writer.journal.note(GATEWAY, "restore_failed", cause=str(error))
            last = str(error)
            await _learn_from_failure(writer)
            await asyncio.sleep(pause)
            pause = min(2 * pause, LONGEST_RETRY)
    return decision


def _after_release(writer: Writer, earlier: Decision) -> Decision:
    """The release has outlasted any cache, so its readings may show what the controller took back."""
    now = writer.readings.values
    latest = decide(writer.ledger, writer.unit_io.signal_map, now)
    came_back = [Doubt(each.signal, each.new, now[each.signal], CAME_BACK) for each in latest.free + latest.ordered]
    doubts = (earlier.doubts if latest.unread else []) + came_back + latest.doubts
    latest.doubts = list({doubt.signal: doubt for doubt in doubts}.values())
    return latest


async def _learn_from_failure(writer: Writer) -> None:
    """Sees what the controller made of the last writes, so that an operator's change during the pause shows as such."""
    if any(sent.shown for sent in writer.ledger.open):
        with suppress(Exception):
            await _look_after_a_scan(writer)
