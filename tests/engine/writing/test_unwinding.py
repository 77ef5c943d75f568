"""The restore loop, and undoing within a session, each rule by itself."""

import asyncio
from contextlib import suppress

import pytest
from structlog.testing import capture_logs

from gateway.engine.writing.ledger import Change, Sent
from gateway.engine.writing.restore import return_setpoints, undo_since, unwind
from gateway.errors import AbortError, WriteFailedError
from gateway.links.port import LinkError, WriteRefusedError
from tests.support.bench import GAIN, LOAD, MODE, OWNER, RESET, SP, STEP, Bench, Sampler, ignore, raising, virtual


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
    ("signal", "trial", "was"), [(MODE, 0.0, 1.0), (GAIN, 2.0, 1.0), (SP, 52.0, 50.0), (LOAD, 1.0, 0.0)]
)
@virtual
async def test_a_value_that_falls_back_during_the_release_is_listed(signal, trial, was):
    bench = Bench(watchdog=5)
    await bench.handshake.claim()
    await bench.settle((signal, trial))
    bench.plant.on_write[OWNER] = lambda value: bench.plant.update({OWNER: value, signal: trial})
    assert (signal, was, trial) in [doubt[:3] for doubt in (await bench.restore()).doubts]


@virtual
async def test_an_undo_forgets_nothing_that_it_has_left_in_doubt():
    bench = Bench(auto=False)
    await bench.settle((GAIN, 2.0), (MODE, 1.0))
    await asyncio.sleep(700)
    with pytest.raises(AbortError, match="mode was not put back: the loop was in manual"):
        await undo_since(bench.writer, 0, Sampler())
    assert [doubt.signal for doubt in (await bench.restore()).doubts] == [MODE, GAIN]


@pytest.mark.parametrize(("on_write", "after"), [(raising(LinkError("silence")), 0), (ignore, 0.05)])
@virtual
async def test_a_value_that_passes_for_a_clamp_does_not_end_the_wait_for_a_late_write(on_write, after):
    def write(value):
        bench.plant.on_write.clear()
        bench.plant.later(after, SP, 51.0) if after else bench.plant.update({SP: 51.0})
        bench.plant.later(0.9, SP, value)
        on_write(value)

    bench = Bench()
    bench.plant.on_write[SP] = write
    with pytest.raises(WriteFailedError):
        await bench.writer.change(SP, 52.0)
    await bench.restore()
    await asyncio.sleep(1)
    assert bench.plant[SP] == 50


@pytest.mark.parametrize(("value", "doubted"), [(None, [SP]), (50.0, [])])
@virtual
async def test_a_doubt_outlasts_the_release_unless_that_shows_the_old_value(value, doubted):
    bench = Bench(watchdog=5)
    await bench.handshake.claim()
    await bench.writer.change(SP, 52.0)
    bench.plant[SP] = 51.0
    await asyncio.sleep(0.7)
    bench.plant.on_write[OWNER] = lambda token: bench.plant.update({OWNER: token, SP: value})
    assert [doubt.signal for doubt in (await bench.restore()).doubts] == doubted
