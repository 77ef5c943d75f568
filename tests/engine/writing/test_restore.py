"""Safety rules 2, 3 and 6: every write is accounted for, and every ending restores."""

import asyncio
import math
import sqlite3
from contextlib import closing

import pytest

from gateway.links.port import LinkError, WriteRefusedError
from gateway.methods.requests import Announce, Move
from gateway.methods.trials import SettingsTable, Trial
from tests.support.rig import scripted, until
from tests.support.scripts import in_trial, propose, trial
from tests.support.sites import small_site


async def test_a_stop_restores(rigs, monkeypatch):
    rig = rigs()
    rig.once(in_trial(rig), lambda: rig.gateway.stop(rig.session, "olga"))
    result = await rig.run(method=scripted(monkeypatch, trial))
    assert (result["outcome"], result["reason"]) == ("aborted", "stopped by olga")
    assert len(rig.port.writes) == 8 and rig.held() == rig.original


async def test_an_error_in_a_plan_restores(rigs, monkeypatch):
    def broken(task):
        yield from trial(task)
        raise ZeroDivisionError

    rig = rigs()
    assert "ZeroDivisionError" in (await rig.run(method=scripted(monkeypatch, broken)))["reason"]
    assert rig.held() == rig.original


async def test_the_old_value_and_the_intent_are_on_disk_before_each_write(rigs, monkeypatch):
    rig, seen = rigs(), []

    async def look_first(signal, value, send):
        with closing(sqlite3.connect(rig.store.database.path)) as other:
            ledger = other.execute("SELECT ledger FROM sessions").fetchone()[0]
            event, data = other.execute("SELECT event, data FROM audit ORDER BY seq DESC").fetchone()
        seen.append(signal in ledger and event == "write_intent" and signal in data)
        await send(signal, value)

    rig.port.on_write = look_first
    await rig.run(method=scripted(monkeypatch, trial))
    assert seen == [True] * 8
    logged = [(e["data"]["signal"], e["data"]["new"], e["data"]["read_back"]) for e in rig.events("write")]
    assert logged == [(signal, value, value) for signal, value in rig.port.writes]
    assert rig.events("write")[0]["actor"] == "olga" and rig.store.audit.verify().problem is None


@pytest.mark.parametrize("applied", [True, False])
async def test_an_unanswered_write_is_read_back_and_never_repeated(rigs, monkeypatch, applied):
    rig = rigs()

    async def lose_answer(signal, value, send):
        rig.port.on_write = None
        if applied:
            await send(signal, value)
        raise LinkError("timed out")

    rig.port.on_write = lose_answer
    result = await rig.run(method=scripted(monkeypatch, trial))
    assert result["outcome"] == ("unchanged" if applied else "aborted")
    assert rig.port.writes.count(rig.port.writes[0]) == 1 and rig.held() == rig.original


@pytest.mark.parametrize("after_a_scan", [False, True])
async def test_a_clamped_write_ends_the_session_and_is_undone(rigs, monkeypatch, after_a_scan):
    rig = rigs()

    async def clamp(signal, value, send):
        await send(signal, value if after_a_scan or not signal.endswith("gain") else min(value, 0.5))

    rig.port.on_write = clamp
    if after_a_scan:
        rig.once(lambda: rig["flow.gain"] > 0.5, lambda: rig.__setitem__("flow.gain", 0.5))
    result = await rig.run(method=scripted(monkeypatch, trial))
    assert result["outcome"] == "aborted" and "0.5" in result["reason"]
    assert rig.held() == rig.original


@pytest.mark.parametrize(("signal", "value"), [("flow.sp", 47.0), ("flow.gain", 0.33), ("flow.mode", 0.0)])
async def test_the_operator_wins(rigs, monkeypatch, signal, value):
    rig = rigs()
    rig.once(in_trial(rig), lambda: rig.__setitem__(signal, value))
    result = await rig.run(method=scripted(monkeypatch, trial))
    assert "someone else changed" in result["reason"] and result["left_alone"] == [f"rig.{signal}"]
    assert rig.held() == rig.original | {f"rig.{signal}": value}


async def test_a_valve_that_the_operator_moves_in_a_relay_test_stays_theirs(rigs):
    data = small_site()
    data["unit"][0]["guards"] = {"allow_manual_without_watchdog": True}
    rig, count = rigs(data), iter(range(10**6))
    rig.once(lambda: rig["flow.op"] > 44 and next(count) > 2, lambda: rig.__setitem__("flow.op", 39.0))
    await rig.run(method="simc")
    assert (rig["flow.op"], rig["flow.mode"]) == (39.0, 0.0)


@pytest.mark.parametrize("writes_before_the_crash", range(1, 9))
async def test_a_restart_restores_and_does_not_resume(rigs, monkeypatch, writes_before_the_crash):
    rig = rigs()
    await rig.crash_after(writes_before_the_crash, method=scripted(monkeypatch, trial))
    rig.start()
    assert (await rig.end())["outcome"] == "aborted"
    assert rig.held() == rig.original and rig.store.audit.verify().problem is None


async def test_a_change_made_while_the_gateway_was_dead_is_left_alone(rigs, monkeypatch):
    rig = rigs()
    rig.once(in_trial(rig), lambda: asyncio.current_task().cancel())
    await rig.begin(method=scripted(monkeypatch, trial))
    await until(lambda: not rig.gateway.jobs)
    await rig.crash()
    rig["flow.sp"] = 48.0
    rig.start()
    await rig.end()
    assert rig.held() == rig.original | {"rig.flow.sp": 48.0}


async def test_a_half_written_acceptance_is_undone(rigs, monkeypatch):
    rig = rigs()
    await rig.run(method=scripted(monkeypatch, propose))

    async def refuse_reset(signal, value, send):
        if signal.endswith("reset"):
            raise WriteRefusedError("locked")
        await send(signal, value)

    rig.port.on_write = refuse_reset
    result = await rig.accept()
    assert result["state"] == "proposed" and "locked" in result["reason"]
    assert len(rig.port.writes) == 3 and rig.held() == rig.original


@pytest.mark.parametrize("failure", [WriteRefusedError("locked"), KeyError("a fault in a library")])
async def test_a_failing_restore_alarms_and_keeps_trying(rigs, monkeypatch, failure):
    rig = rigs()

    async def refuse_gain(signal, value, send):
        if signal.endswith("gain"):
            raise failure
        await send(signal, value)

    rig.once(in_trial(rig), lambda: setattr(rig.port, "on_write", refuse_gain))
    await rig.begin(method=scripted(monkeypatch, trial))
    await until(lambda: rig.gateway.jobs["rig"].alarm)
    assert rig.gateway.record(rig.session).state == "restoring" and rig["flow.sp"] == 50
    rig.port.on_write = None
    await rig.end()
    assert rig.held() == rig.original and len(rig.events("restore_failed")) == 1


async def test_with_no_audit_log_nothing_new_starts_and_restore_still_runs(rigs, monkeypatch):
    def go_on(task):
        yield from trial(task)
        yield Move(0, "setpoint", 1.0)

    rig = rigs()
    rig.once(in_trial(rig), lambda: rig.store.database.execute("PRAGMA query_only = ON"))
    await rig.begin(method=scripted(monkeypatch, go_on))
    await until(lambda: "waiting for the store" in rig.gateway.jobs["rig"].phase)
    assert rig.held() == rig.original and ("rig.flow.sp", 51.0) not in rig.port.writes
    rig.store.database.execute("PRAGMA query_only = OFF")
    assert "audit log cannot be written" in (await rig.end())["reason"]
    assert len(rig.events("write")) == len(rig.port.writes) and rig.store.audit.verify().problem is None


async def test_a_write_does_not_bury_a_change_made_since_the_last_sample(rigs, monkeypatch):
    def step(task):
        rig["flow.sp"] = 47.0
        yield Move(0, "setpoint", 2.0)

    rig = rigs()
    assert "someone else changed" in (await rig.run(method=scripted(monkeypatch, step)))["reason"]
    assert rig.port.writes == [] and rig["flow.sp"] == 47


async def test_tuning_waits_for_an_undo_that_must_come_first(rigs, monkeypatch):
    rig = rigs()

    async def refuse_the_last_written(signal, value, send):
        if signal == rig.port.writes[1][0]:
            raise WriteRefusedError("locked")
        await send(signal, value)

    rig.once(in_trial(rig), lambda: setattr(rig.port, "on_write", refuse_the_last_written))
    await rig.begin(method=scripted(monkeypatch, trial))
    await until(lambda: rig.gateway.jobs["rig"].alarm)
    assert (rig["flow.sp"], rig["flow.load"]) == (50, 0) and rig.plant.read(rig.port.writes[0][0]) == rig.port.writes[
        0
    ][1]


async def test_what_cannot_be_told_apart_is_an_alarm_that_outlives_a_restart(rigs, monkeypatch):
    rig = rigs()
    await rig.crash_after(1, method=scripted(monkeypatch, trial))
    (signal, written), strange = rig.port.writes[0], 0.3
    rig.plant.write(signal, strange)
    rig.start()
    (entry,) = (await rig.end())["unresolved"]
    assert [entry[key] for key in ("signal", "was", "written", "now")] == [
        signal,
        rig.original[signal],
        written,
        strange,
    ]
    await rig.crash()
    rig.start()
    assert [each.session for each in rig.gateway.alarms()] == [rig.session]
    rig.gateway.acknowledge(rig.session, "olga")
    await rig.crash()
    rig.start()
    assert rig.gateway.alarms() == [] and rig.plant.read(signal) == strange


@pytest.mark.parametrize("cost", [math.nan, math.inf])
async def test_a_figure_that_cannot_be_stored_holds_up_no_restore(rigs, monkeypatch, cost):
    def diverged(task):
        yield Move(0, "setpoint", 2.0)
        yield Announce(note="kept", trials=[Trial(settings=SettingsTable.of(task.running), cost=cost, purpose="trial")])

    rig = rigs()
    result = await rig.run(method=scripted(monkeypatch, diverged))
    assert rig.held() == rig.original and not rig.gateway.alarms()
    assert (result["outcome"], result["notes"][0], result["trials"]) == ("unchanged", "kept", [])
