"""The writer, its readings, the handshake and the restore loop, each rule by itself."""

import asyncio
import math
import weakref
from contextlib import suppress
from itertools import pairwise

import pytest
from structlog.testing import capture_logs

from gateway.engine.clocks import COUNTER_WRAP, PacedClock
from gateway.engine.writing import readings
from gateway.engine.writing.attribution import Surprise
from gateway.engine.writing.ledger import Change, Sent
from gateway.engine.writing.restore import return_setpoints, undo_since, unwind
from gateway.errors import AbortError, WriteFailedError
from gateway.links.port import LinkError, NotSentError, WriteRefusedError
from tests.support.bench import GAIN, HEARTBEAT, LOAD, MODE, OP, OWNER, RESET, SP, STEP, Bench, virtual
from tests.support.block_bench import BlockBench
from tests.support.cascades import CASCADE, cascade_site


def raising(error):
    def fail(*_):
        raise error

    return fail


def ignore(_):
    pass


class Sampler:
    def __init__(self):
        self.calls = []

    async def keep_up(self):
        self.calls.append("keep up")

    async def wait_scan(self):
        self.calls.append("scan")
        await asyncio.sleep(0.2)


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


@pytest.mark.parametrize(
    ("unit", "window"), [({}, 0.65), ({"paced": True}, 1.0), ({"time_unit": "min", "sample": 0.2}, 24.25)]
)
@pytest.mark.parametrize(("beyond", "by"), [(-0.01, "controller"), (0.01, "unclear")])
@virtual
async def test_a_value_part_way_is_the_controllers_only_within_the_window(unit, window, beyond, by):
    bench = Bench(**unit)
    await bench.writer.change(SP, 52.0)
    bench.plant[SP] = 51.0
    await asyncio.sleep(window + beyond)
    await bench.readings.look()
    assert bench.readings.surprises == [Surprise(by, SP, 52, 51)]


@virtual
async def test_the_clock_counts_in_the_sites_time_unit():
    bench = Bench(time_unit="min", sample=0.5)
    for _ in range(2):
        await bench.writer.clock.next_sample(asyncio.Event())
    await bench.writer.clock.wait_scan()
    assert bench.elapsed == 30 + 12


@virtual
async def test_a_write_from_before_a_restart_is_never_recent_and_gets_a_whole_window():
    bench = Bench()
    await bench.writer.change(SP, 52.0)
    await bench.writer.change(GAIN, 2.0)
    bench.plant[SP], bench.plant[GAIN] = 51.0, 1.0
    bench.start()
    assert [doubt.signal for doubt in (await bench.restore()).doubts] == [SP]
    assert bench.waits == [0, 0.2, 0.4, 0.6, 0.8]


@pytest.mark.parametrize("restart", [False, True])
@pytest.mark.parametrize(
    ("unit", "seconds", "written", "stale"),
    [
        ({}, 590, True, False),
        ({}, 610, True, True),
        ({}, 610, False, False),
        ({"time_unit": "min"}, 2680, True, False),
        ({"time_unit": "min"}, 2710, True, True),
    ],
)
@virtual
async def test_a_changed_unit_is_stale_after_three_holds_and_ten_minutes(restart, unit, seconds, written, stale):
    bench = Bench(**unit)
    await bench.settle((SP, 52.0))
    if not written:
        await undo_since(bench.writer, 0)
    await asyncio.sleep(seconds)
    if restart:
        bench.start()
    await bench.readings.look()
    assert bench.ledger.stale == stale


@pytest.mark.parametrize(("written_at", "stale"), [(None, False), ("2031-01-01T00:00:00+00:00", True)])
@virtual
async def test_a_last_write_in_the_future_is_stale_and_an_undated_one_is_not(written_at, stale):
    bench = Bench()
    bench.ledger.changes, bench.ledger.written_at = [Change(SP, 50, 52)], written_at
    bench.journal.save()
    bench.start()
    assert bench.ledger.stale == stale


@pytest.mark.parametrize(("windows", "doubted"), [(0.5, True), (1.0, False)])
@virtual
async def test_a_mode_that_falls_back_soon_after_its_restore_is_in_doubt(windows, doubted):
    bench = Bench()
    await bench.settle()
    await bench.writer.change(MODE, 0.0)
    await unwind(bench.writer, 0)
    await asyncio.sleep(windows * bench.unit_io.write_window)
    bench.plant[MODE] = 0.0
    await bench.writer.readings.look()
    assert (MODE in bench.ledger.unclear, MODE in bench.ledger.theirs) == (doubted, not doubted)


@pytest.mark.parametrize(("gap", "step", "doubted"), [(0.6, 2.6, False), (0.6, 2.4, True), (0.7, 2.6, True)])
@virtual
async def test_a_restless_output_may_drift_further_between_readings_that_are_close(gap, step, doubted):
    bench = Bench()
    bench.plant[OP] = 40.0 + step
    await bench.settle()
    await asyncio.sleep(0.5)
    bench.plant[OP] = 40.0
    await bench.settle()
    await asyncio.sleep(gap)
    bench.plant[OP] = 45.0
    with suppress(AbortError):
        await bench.writer.change(MODE, 0.0)
    assert (OP in bench.ledger.unclear) == doubted


@virtual
async def test_a_restart_breaks_the_watch_on_an_output():
    bench = Bench()
    await bench.settle()
    await bench.writer.change(MODE, 0.0)
    bench.plant[OP] = 45.0
    bench.start()
    await bench.readings.look()
    assert bench.ledger.unclear == {OP: 45}


@virtual
async def test_the_first_reading_is_accounted_for_even_if_nothing_has_moved():
    bench = Bench(auto=False)
    del bench.ledger.known[OP]
    await bench.readings.look()
    assert bench.ledger.known[OP] == 40


@virtual
async def test_a_valve_shut_while_its_tag_was_unreadable_is_not_taken_from_the_operator():
    bench = Bench()
    await bench.settle()
    bench.plant[OP] = None
    await bench.settle((MODE, 0.0))
    bench.plant[OP] = 0.0
    assert [doubt.signal for doubt in (await bench.restore()).doubts] == [OP, MODE] and not bench.plant.writes


@pytest.mark.parametrize("watchdog", [None, 5])
@virtual
async def test_a_reading_with_no_news_costs_no_disk_write_and_at_rest_no_attribution(monkeypatch, watchdog):
    bench, saves = Bench(watchdog=watchdog), []
    await bench.handshake.claim()
    await bench.writer.change(SP, 52.0)
    monkeypatch.setattr(bench.journal, "save", lambda: saves.append(1))
    await bench.readings.look()
    assert not saves
    sent = weakref.ref(bench.ledger.open[0])
    await bench.writer.clock.wait_scan()
    await bench.readings.look()
    assert saves and sent() is None
    monkeypatch.setattr(readings, "account", raising(AssertionError))
    await bench.readings.look()


@virtual
async def test_an_operators_change_is_stored_and_audited_once():
    bench = Bench()
    await bench.settle()
    for signal in (SP, GAIN):
        bench.plant[signal], bench.plant[LOAD] = 47.0, None
        await bench.readings.look()
    assert bench.stored.theirs == {SP: 47, GAIN: 47} and bench.readings.problems == {LOAD: "bad quality"}
    assert [each["signal"] for each in bench.events("left_alone")] == [SP, GAIN] and not bench.events("taken_over")


@pytest.mark.parametrize(("owner", "event"), [(0.0, "watchdog_acted"), (0.5, "taken_over")])
@virtual
async def test_a_lost_token_is_noticed_when_nothing_else_has_moved(owner, event):
    bench = Bench(watchdog=5)
    await bench.handshake.claim()
    await bench.settle()
    bench.plant[OWNER] = owner
    await bench.readings.look()
    assert len(bench.events(event)) == 1 and bench.stored.fired


@virtual
async def test_the_gravest_surprise_is_the_reason():
    bench = Bench()
    for by, cause, words in [
        ("controller", "write", "did not keep a write: it changed x from 1 to 2"),
        ("tracking", "form", "setpoint_tracking"),
        ("unclear", "operator", "the controller or someone else"),
        ("operator", "operator", "^someone else"),
        ("watchdog", "watchdog", "missed the heartbeat"),
    ]:
        bench.readings.surprises.append(Surprise(by, "x", 1, 2))
        with pytest.raises(AbortError, match=words) as caught:
            bench.readings.check()
        assert caught.value.cause == cause


@pytest.mark.parametrize(("pick", "token"), [(lambda n: 0, 1), (lambda n: n - 1, COUNTER_WRAP - 1)])
@virtual
async def test_a_claim_beats_until_it_is_released(monkeypatch, pick, token):
    monkeypatch.setattr("secrets.randbelow", pick)
    bench, armed = Bench(watchdog=5), []
    await bench.handshake.claim()
    assert bench.ledger.armed and bench.stored.token == token and bench.elapsed == 0.2
    bench.plant.on_write[HEARTBEAT] = raising(LinkError("down"))
    bench.plant.on_write[OWNER] = lambda value: (armed.append(bench.stored.armed), bench.plant.update({OWNER: value}))
    bench.journal.save()
    await asyncio.sleep(2)
    await bench.restore()
    await asyncio.sleep(5)
    assert bench.plant.writes == [(OWNER, token), (HEARTBEAT, 1), (HEARTBEAT, 2), (HEARTBEAT, 3), (OWNER, 0)]
    assert armed == [False] and bench.stored.token == 0 and len(bench.events("counter_started")) == 1
    intents = [(each["old"], each["new"], each.get("restore")) for each in bench.events("write_intent")]
    assert intents == [(0, token, None), (token, 0, True)]


@virtual
async def test_a_unit_without_a_watchdog_is_neither_claimed_nor_released():
    bench = Bench()
    await bench.handshake.claim()
    await bench.handshake.release()
    assert not bench.plant.reads and not bench.plant.writes


@pytest.mark.parametrize(("after", "why"), [(0, "holds the unit"), (0.1, "at the same moment")])
@virtual
async def test_a_rivals_token_stays(after, why):
    bench = Bench(watchdog=5)
    bench.plant.later(after, OWNER, 0.5)
    await asyncio.sleep(0.01)
    with pytest.raises(AbortError, match=why):
        await bench.handshake.claim()
    await bench.restore()
    assert bench.plant[OWNER] == 0.5


@virtual
async def test_restore_stores_each_write_first_and_watches_the_last_for_a_scan():
    bench, stored = Bench(), []
    await bench.settle((GAIN, 2.0), (SP, 52.0))
    bench.plant.on_write[SP] = lambda value: (stored.extend(bench.stored.open), bench.plant.update({SP: value}))
    await bench.restore()
    assert bench.plant.writes == [(SP, 50), (GAIN, 1)] and (bench.alarms, bench.waits) == ([(0.2, None)], [])
    assert [(sent.old, sent.new, sent.restoring) for sent in stored] == [(52, 50, True)]
    assert [each.get("restore") for each in bench.events("write_intent")] == [None, None, True, True]


@virtual
async def test_two_signals_may_go_back_to_one_value_and_one_signal_through_two():
    bench = Bench()
    await bench.settle((GAIN, 10.0), (RESET, 8.0), (GAIN, 3.0))
    await unwind(bench.writer, 0)
    assert bench.plant.writes == [(GAIN, 10), (RESET, 10), (GAIN, 1)]


@virtual
async def test_restore_after_a_restart_paces_a_paced_unit():
    bench = Bench(paced=True)
    await bench.settle((SP, 52.0))
    bench.start()
    await bench.restore()
    assert bench.plant.writes == [(SP, 50), (STEP, 1)]


@virtual
async def test_with_nothing_to_restore_an_operators_change_is_still_listed():
    bench = Bench()
    bench.plant[SP] = 47.0
    await bench.readings.look()
    assert (await bench.restore()).left_alone == {SP}


@virtual
async def test_restore_waits_for_a_late_write_and_undoes_it():
    bench = Bench()
    bench.plant.on_write[SP] = raising(LinkError("silence"))
    bench.plant.later(0.8, SP, 52.0)
    with suppress(WriteFailedError):
        await bench.writer.change(SP, 52.0)
    bench.plant.on_write.clear()
    await bench.restore()
    assert bench.waits == [0.3, 0.5, 0.7] and bench.plant[SP] == 50


@virtual
async def test_a_stuck_write_holds_up_only_what_must_follow_it():
    bench = Bench()
    await bench.settle((GAIN, 2.0), (RESET, 8.0), (LOAD, 1.0), (SP, 52.0))
    bench.plant.on_write = {signal: raising(WriteRefusedError("locked")) for signal in (LOAD, RESET)}
    with pytest.raises(WriteFailedError, match=r"load .*locked"):
        await unwind(bench.writer, 0)
    assert bench.plant.writes == [(LOAD, 0), (SP, 50), (RESET, 10)] and bench.elapsed == 0


@virtual
async def test_a_value_that_the_controller_takes_back_is_not_fought_over():
    bench = Bench()
    await bench.settle((SP, 52.0))
    bench.plant.later(0.1, SP, 51.0)
    with pytest.raises(WriteFailedError, match="put back to 50, but reads 51"):
        await unwind(bench.writer, 0)
    assert bench.plant.writes == [(SP, 50)]


@virtual
async def test_an_unreadable_signal_is_not_restored():
    bench = Bench()
    await bench.settle((SP, 52.0))
    bench.plant[SP] = None
    with pytest.raises(WriteFailedError, match="sp cannot be read: bad quality"):
        await unwind(bench.writer, 0)


@pytest.mark.parametrize(("error", "reason"), [(LinkError("down"), "down"), (KeyError(), "KeyError()")])
@virtual
async def test_a_failing_restore_stops_the_heartbeat_backs_off_and_is_logged_once(error, reason):
    bench = Bench(watchdog=5)
    await bench.handshake.claim()
    await bench.settle((SP, 52.0))
    bench.plant.on_read = lambda: bench.elapsed < 15 and raising(error)()
    with capture_logs() as logs:
        await bench.restore()
    assert bench.alarms == [*((at, reason) for at in (0, 0.2, 0.6, 1.4, 3, 6.2, 11.2)), (16.4, None)]
    assert bench.plant.writes == [(SP, 50), (OWNER, 0)]
    assert len(bench.events("restore_failed")) == [each["event"] for each in logs].count("restore_failed") == 1


@virtual
async def test_an_operators_change_between_two_tries_is_not_taken_for_a_clamp():
    bench = Bench()
    await bench.settle((GAIN, 2.0), (SP, 52.0))
    bench.plant.on_write[GAIN] = lambda _: (bench.plant.on_write.clear(), raising(WriteRefusedError("locked"))())
    # An outage first, so that the pause has grown beyond a scan.
    bench.plant.on_read = lambda: bench.elapsed < 1 and raising(LinkError("down"))()
    bench.plant.later(2.0, SP, 51.0)
    assert (await bench.restore()).left_alone == {SP} and bench.plant[SP] == 51


@virtual
async def test_an_undo_within_a_session_keeps_sampling_and_forgets_what_it_undid():
    bench, sampler = Bench(), Sampler()
    await bench.settle((GAIN, 2.0), (SP, 52.0))
    bench.ledger.mark()
    bench.plant.on_write[SP] = lambda value: bench.plant.later(0.01, SP, value)
    await undo_since(bench.writer, 1, sampler)
    assert sampler.calls == ["keep up", "keep up", "scan"] and bench.plant.writes == [(SP, 50)]
    assert (bench.stored.changes, bench.stored.marked) == ([Change(GAIN, 1, 2)], 1)
    reads = len(bench.plant.reads)
    await undo_since(bench.writer, 1, sampler)
    assert len(bench.plant.reads) == reads


@pytest.mark.parametrize(("sampler", "writes"), [(Sampler(), []), (None, [(SP, 50)])])
@virtual
async def test_an_operator_ends_an_undo_within_a_session(sampler, writes):
    bench = Bench()
    await bench.settle((SP, 52.0))
    bench.plant[GAIN] = 3.0
    with pytest.raises(AbortError, match="someone else"):
        await undo_since(bench.writer, 0, sampler)
    assert bench.plant.writes == writes and bench.ledger.changes


@virtual
async def test_an_undo_forgets_no_write_that_may_still_land():
    bench = Bench()
    await bench.settle((SP, 52.0))
    bench.ledger.open = [Sent(GAIN, 1.0, 2.0), Sent(RESET, 10.0, 8.0)]
    with pytest.raises(WriteFailedError, match="gain may still land"):
        await undo_since(bench.writer, 0)
    assert bench.ledger.changes


@virtual
async def test_a_tracking_setpoint_is_returned_once_its_loop_is_in_auto():
    bench = Bench(tracks=True)
    await bench.settle((MODE, 0.0))
    bench.plant[SP] = 49.0
    await return_setpoints(bench.writer)
    assert not bench.plant.reads
    await undo_since(bench.writer, 1)
    await bench.settle((MODE, 1.0))
    bench.ledger.tracked["a loop still in manual"] = 20.0
    await return_setpoints(bench.writer)
    assert bench.plant.writes == [(SP, 50)] and list(bench.ledger.tracked.values()) == [20]


@pytest.mark.parametrize(
    ("outputs", "doubted"), [((43, 40, 40), False), ((41, 40, 40), True), ((None, 43, 40), False), ((40, 40), True)]
)
@virtual
async def test_a_frozen_output_is_judged_by_the_largest_step_that_its_loop_made_before(outputs, doubted):
    bench = Bench()
    for bench.plant[OP] in outputs:
        await asyncio.sleep(0.1)
        await bench.readings.look()
    await asyncio.sleep(0.1)
    bench.plant[OP] = 45.0
    with suppress(AbortError):
        await bench.writer.change(MODE, 0.0)
    assert (OP in bench.ledger.unclear) == doubted


@pytest.mark.parametrize(
    ("unit", "seconds", "gaps"),
    [({}, 0.02, [0.06] * 2), ({"sample": 0.5}, 0.04, [0.12] * 2), ({"time_unit": "min"}, 1.2, [0.06] * 2)],
)
@virtual
async def test_recent_readings_are_half_a_sample_or_a_scan_apart_in_plant_time(unit, seconds, gaps):
    bench = Bench(**unit)
    assert bench.readings.plant_time == 0
    for _ in range(8):
        await bench.readings.look()
        await asyncio.sleep(seconds)
    assert [new - old for (old, _), (new, _) in pairwise(bench.readings.recent)] == pytest.approx(gaps)


@virtual
async def test_a_paced_units_plant_time_is_counted_in_samples():
    bench = Bench(paced=True)
    await bench.writer.start_clock()
    await bench.settle((SP, 51.0), (SP, 52.0))
    assert bench.readings.plant_time == pytest.approx(0.2)


def cascade_bench():
    return BlockBench({"cascade": CASCADE}, {"mode": CASCADE}, loops=cascade_site()["unit"][0]["loop"], simulator=None)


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


@virtual
async def test_a_mode_that_falls_back_during_the_release_is_listed():
    bench = Bench(watchdog=5)
    await bench.handshake.claim()
    await bench.settle((MODE, 0.0))
    bench.plant.on_write[OWNER] = lambda value: bench.plant.update({OWNER: value, MODE: 0.0})
    assert MODE in [doubt.signal for doubt in (await bench.restore()).doubts]


@virtual
async def test_a_value_that_the_watchdog_puts_back_is_no_clamp():
    bench = Bench(watchdog=5)
    await bench.handshake.claim()
    await bench.readings.look()
    await bench.writer.change(GAIN, 2.0)
    bench.plant.update({OWNER: 0.0, GAIN: 1.5})
    await bench.readings.look()
    bench.handshake.fall_silent()
    assert bench.ledger.unclear == {GAIN: 1.5}


@virtual
async def test_a_step_that_is_taken_back_by_hand_is_the_operators():
    bench = Bench()
    await bench.settle((SP, 52.0))
    bench.plant[SP] = 50.0
    await bench.readings.look()
    assert bench.ledger.theirs == {SP: 50.0}


@virtual
async def test_a_setpoint_that_has_not_been_seen_to_move_gets_no_further_drift():
    bench = Bench(auto=False, tracks=True)
    await bench.settle()
    bench.plant[SP] = 50.5
    with suppress(AbortError):
        await bench.writer.change(MODE, 1.0)
    assert SP in bench.ledger.unclear
