"""The writer, each rule by itself."""

import asyncio
import math

import pytest

from gateway.engine.clocks import PacedClock
from gateway.engine.writing.ledger import Change
from gateway.errors import AbortError, WriteFailedError
from gateway.links.port import LinkError, NotSentError, WriteRefusedError
from tests.support.bench import (
    GAIN,
    HEARTBEAT,
    LOAD,
    MODE,
    OP,
    SP,
    STEP,
    Bench,
    Sampler,
    ignore,
    raising,
    virtual,
)
from tests.support.block_bench import cascade_bench


@pytest.mark.parametrize(
    ("signal", "value", "why"),
    [
        ("rig.flow.weight", 1.0, "does not cover"),
        *((SP, value, "outside its approved range") for value in (-1.0, 61.0, math.nan, math.inf)),
    ],
)
@virtual
async def test_a_write_outside_the_approval_is_not_sent(signal, value, why):
    bench = Bench()
    with pytest.raises(AbortError, match=why):
        await bench.writer.change(signal, value)
    assert not bench.plant.writes and not bench.ledger.changes


@virtual
async def test_restore_ends_the_approval():
    bench = Bench(watchdog=5)
    await bench.restore()
    for write in (bench.writer.change(SP, 52.0), bench.writer.set_owner(0, 7)):
        with pytest.raises(AbortError, match="no live approval"):
            await write
    assert not bench.plant.writes and not bench.plant.reads


@virtual
async def test_a_write_is_rounded_stored_sent_and_read_back():
    bench, stored = Bench(), []
    bench.plant.on_write[SP] = lambda value: (stored.append(bench.stored), bench.plant.update({SP: value}))
    await bench.writer.change(SP, 50.01)
    await bench.writer.change(SP, 52.01)
    assert bench.plant.writes == [(SP, 52.0)] and (bench.elapsed, len(bench.plant.reads)) == (0, 1)
    assert stored[0].changes == [Change(SP, 50, 52)] and stored[0].written_at
    assert [(sent.old, sent.new, sent.restoring) for sent in stored[0].open] == [(50, 52, False)]
    entry = {"signal": SP, "tag": bench.unit_io.address(SP), "old": 50, "new": 52}
    assert bench.events("write_intent") == [entry | {"approval": "abc"}]
    assert bench.events("write") == [entry | {"answer": "accepted", "read_back": 52}]
    assert bench.writer.last_write == bench.writer.clock.now()


@virtual
async def test_a_write_whose_intent_cannot_be_stored_is_neither_sent_nor_awaited():
    bench = Bench()
    bench.store.database.execute("PRAGMA query_only = ON")
    with pytest.raises(AbortError, match="audit log"):
        await bench.writer.change(SP, 52.0)
    assert not bench.plant.writes and not bench.ledger.open


@pytest.mark.parametrize(("looked", "writes"), [(True, 0), (False, 1)])
@virtual
async def test_an_interlock_is_heeded_before_and_after_a_write(looked, writes):
    bench = Bench()
    bench.plant["rig.interlock"] = 1.0
    if looked:
        await bench.readings.look()
    with pytest.raises(AbortError, match="interlock"):
        await bench.writer.change(SP, 52.0)
    assert len(bench.plant.writes) == writes


@virtual
async def test_moves_are_joined_in_the_ledger_but_settings_and_modes_are_not():
    bench = Bench(auto=False)
    await bench.settle((SP, 51), (LOAD, 1), (SP, 52), (OP, 41), (OP, 42), (GAIN, 2), (GAIN, 3), (SP, 53), (MODE, 1))
    moves = [(SP, 50, 52), (LOAD, 0, 1), (OP, 40, 42), (GAIN, 1, 2), (GAIN, 2, 3), (SP, 52, 53), (MODE, 0, 1)]
    assert bench.ledger.changes == [Change(*each) for each in moves]


@virtual
async def test_a_loop_that_was_closed_gets_its_output_back():
    bench = Bench(auto=False)
    await bench.settle((MODE, 1.0))
    bench.plant[OP] = 45.0
    await bench.restore()
    assert bench.plant.writes == [(MODE, 0), (OP, 40)]


@pytest.mark.parametrize(("write", "handover"), [((MODE, 0.0), {SP: 50.0}), ((GAIN, 2.0), {})])
@virtual
async def test_a_change_of_mode_stores_what_it_will_freeze_as_far_as_that_was_read(write, handover):
    bench = Bench()
    bench.plant[OP] = None
    await bench.settle(write)
    assert bench.stored.handover == handover


@pytest.mark.parametrize(
    ("on_write", "message", "seconds", "still_open"),
    [
        (raising(WriteRefusedError("locked")), r"reads back 50 \(refused: locked", 0, [LOAD]),
        (raising(NotSentError("down")), r"reads back 50 \(not sent: down", 0, [LOAD]),
        (raising(LinkError("silence")), r"reads back 50 \(unknown: silence", 0.3, [LOAD, SP]),
        (ignore, r"reads back 50 \(accepted", 1.1, []),
    ],
)
@virtual
async def test_a_write_that_does_not_show_fails_and_is_not_repeated(on_write, message, seconds, still_open):
    bench = Bench()
    await asyncio.sleep(5)
    await bench.settle()
    await bench.writer.change(LOAD, 1.0)
    bench.plant.on_write[SP] = on_write
    with pytest.raises(WriteFailedError, match=message):
        await bench.writer.change(SP, 52.0)
    assert bench.plant.writes == [(LOAD, 1), (SP, 52)] and bench.elapsed == seconds
    assert [sent.signal for sent in bench.ledger.open] == still_open


@virtual
async def test_a_refused_write_fails_even_if_the_value_is_there():
    bench = Bench()
    await bench.settle()
    bench.plant.on_write[MODE] = raising(WriteRefusedError("locked"))
    with pytest.raises(WriteFailedError, match="locked"):
        await bench.writer.put_back(Change(MODE, 1.0, 1.0))


@pytest.mark.parametrize("on_write", [ignore, raising(LinkError("silence"))])
@virtual
async def test_a_write_of_the_value_that_is_there_is_not_waited_for(on_write):
    bench = Bench()
    bench.plant.on_write[MODE] = on_write
    await bench.writer.put_back(Change(MODE, 1.0, 1.0))
    assert bench.elapsed == 0


@virtual
async def test_a_write_that_a_sample_saw_come_and_go_is_not_waited_for():
    async def sample():
        bench.readings.take_in(bench.plant | {SP: 52.0}, bench.readings.moment())

    bench = Bench()
    bench.plant.on_write[SP] = ignore
    with pytest.raises(WriteFailedError, match="reads back 50"):
        await bench.writer.change(SP, 52.0, sample)
    assert bench.elapsed == 0.02


@pytest.mark.parametrize(("value", "shown", "seconds"), [(51.0, "51", 0), (70.0, "70", 0), (None, "nothing", 0.3)])
@virtual
async def test_a_write_that_reads_back_otherwise_fails_without_waiting_out_the_window(value, shown, seconds):
    bench = Bench()
    bench.plant.on_write[SP] = lambda _: bench.plant.update({SP: value})
    with pytest.raises(WriteFailedError, match=f"reads back {shown}"):
        await bench.writer.change(SP, 52.0)
    assert bench.elapsed == seconds


@virtual
async def test_a_read_back_gives_a_dead_link_four_slow_tries():
    bench = Bench()
    bench.plant.on_read = raising(LinkError("down"))
    with pytest.raises(WriteFailedError, match="reads back nothing"):
        await bench.writer.change(SP, 52.0)
    assert (len(bench.plant.reads), bench.elapsed) == (4, 0.8)


@virtual
async def test_guards_run_while_a_write_is_slow_to_show_and_its_scan_counts_from_then():
    bench, sampler = Bench(), Sampler()
    bench.plant.on_write[SP] = lambda value: bench.plant.later(0.4, SP, value)
    await bench.writer.change(SP, 52.0, sampler.keep_up)
    assert (bench.elapsed, len(sampler.calls)) == (0.5, 5)
    for still_open in (True, False):
        await asyncio.sleep(0.11)
        await bench.readings.look()
        assert bool(bench.ledger.open) == bool(bench.stored.open) == still_open


@pytest.mark.parametrize(
    ("unit", "seconds"), [({"sample": 0.2}, 0), ({"sample": 0.3}, 0.2), ({"sample": 0.3, "paced": True}, 0)]
)
@virtual
async def test_a_slowly_sampled_unit_is_read_again_after_a_scan(unit, seconds):
    bench = Bench(**unit)
    await bench.writer.change(SP, 52.0)
    assert bench.elapsed == seconds and bool(bench.ledger.open) == (not seconds)


@virtual
async def test_a_paced_unit_is_stepped_until_a_write_shows():
    bench = Bench(paced=True)
    bench.plant[STEP] = 7.0
    for _ in range(2):
        await bench.writer.start_clock()
    assert bench.writer.last_write <= bench.writer.clock.now()
    bench.plant.on_write = {SP: ignore, STEP: lambda _: bench.plant.update({SP: 52.0})}
    await bench.writer.change(SP, 52.0)
    assert bench.plant.writes == [(SP, 52), (STEP, 8)] and len(bench.events("counter_started")) == 1


@virtual
async def test_the_write_window_of_a_paced_unit_is_in_real_seconds():
    bench = Bench(paced=True)
    await bench.writer.start_clock()
    bench.plant.on_write[SP] = ignore
    with pytest.raises(WriteFailedError):
        await bench.writer.change(SP, 52.0)
    assert bench.elapsed == 1.1 and not bench.ledger.open


@virtual
async def test_only_a_paced_simulator_gets_a_paced_clock():
    free, real, unread = Bench(), Bench(paced=True), Bench(paced=True)
    real.plant["rig.identity"], unread.plant[STEP] = 1.0, None
    await free.writer.start_clock()
    with pytest.raises(AbortError, match="not a bundled simulator"):
        await real.writer.start_clock()
    await unread.writer.start_clock()
    await unread.writer.clock.wait_scan()
    assert not isinstance(free.writer.clock, PacedClock) and unread.plant.writes == [(STEP, 1)]


@virtual
async def test_a_pulse_reconnects_and_goes_only_to_a_handshake_tag():
    bench = Bench(watchdog=5)
    bench.plant.connected, bench.plant.on_write[STEP] = False, raising(WriteRefusedError("locked"))
    await bench.writer.pulse(HEARTBEAT, 3)
    with pytest.raises(AbortError, match="not a handshake tag"):
        await bench.writer.pulse(SP, 3)
    with pytest.raises(WriteFailedError, match="locked"):
        await bench.writer.pulse(STEP, 1)
    assert bench.plant.writes == [(HEARTBEAT, 3), (STEP, 1)]


@virtual
async def test_a_cascade_is_not_opened_under_a_running_outer_loop():
    bench = cascade_bench()
    with pytest.raises(AbortError, match="must be manual first"):
        await bench.settle((MODE, 1.0))
    assert not bench.plant.writes


@pytest.mark.parametrize(
    ("loop", "modes", "entered"), [("heat", (1, 0, 1), False), ("heat", (0, 1), True), ("flow", (1, 0, 1), True)]
)
@virtual
async def test_only_an_outer_loop_that_was_held_has_no_output_to_go_back_to(loop, modes, entered):
    bench, mode = cascade_bench() if loop == "heat" else Bench(), f"rig.{loop}.mode"
    bench.plant[mode] = modes[0]
    bench.ledger.known = {signal: bench.plant[signal] for signal in bench.unit_io.still(bench.plant)}
    await bench.settle(*((mode, code) for code in modes[1:]))
    assert (f"rig.{loop}.op" in bench.ledger.was()) == entered
