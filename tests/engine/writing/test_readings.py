"""How readings keep the ledger in step with the controller, each rule by itself."""

import asyncio
import weakref
from contextlib import suppress
from itertools import pairwise

import pytest

from gateway.engine.writing import readings
from gateway.engine.writing.attribution import Surprise
from gateway.engine.writing.ledger import Change
from gateway.engine.writing.restore import undo_since, unwind
from gateway.errors import AbortError, WriteFailedError
from tests.support.bench import (
    GAIN,
    LOAD,
    MODE,
    OP,
    OWNER,
    PV,
    SP,
    Bench,
    ignore,
    raising,
    virtual,
)
from tests.support.block_bench import cascade_bench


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


@pytest.mark.parametrize(
    ("seconds", "refreshes", "by"),
    [
        (0.7, [{PV: 48.0, SP: 51.0}], "unclear"),
        (0.7, [{}, {PV: 48.0, SP: 51.0}], "unclear"),
        (0.7, [{PV: 48.0, SP: 47.0}], "operator"),
        (0.7, [{SP: 51.0}], "operator"),
        (0.7, [{PV: 48.0}, {PV: 47.0, SP: 51.0}], "operator"),
        (0.9, [{PV: 48.0, SP: 51.0}], "operator"),
    ],
)
@virtual
async def test_a_write_has_not_been_seen_to_hold_by_readings_that_may_have_come_from_a_cache(seconds, refreshes, by):
    bench = Bench()
    await bench.settle((SP, 52.0))
    await asyncio.sleep(seconds)
    for values in refreshes:
        bench.plant.update(values)
        await bench.readings.look()
    assert [each.by for each in bench.readings.surprises] == [by]


@virtual
async def test_one_pv_that_moves_is_news_from_a_cache():
    bench = cascade_bench()
    was = bench.plant[GAIN]
    await bench.settle((GAIN, was + 1))
    bench.plant.update({PV: 48.0, GAIN: was + 0.5})
    await bench.readings.look()
    assert bench.ledger.unclear == {GAIN: was + 0.5}


@virtual
async def test_a_write_that_never_landed_leaves_no_doubt_once_its_window_is_over():
    bench = Bench()
    await bench.settle()
    bench.plant.on_write[SP] = ignore
    with pytest.raises(WriteFailedError):
        await bench.writer.change(SP, 52.0)
    bench.plant.update({PV: 48.0, SP: 51.0})
    await bench.readings.look()
    assert bench.ledger.theirs == {SP: 51.0}
