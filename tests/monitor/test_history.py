"""Changes made by hand at the controller, and the gateway's own, which must never pass for them."""

import asyncio
import sqlite3

import pytest

from gateway.monitor.history import SettingsHistory
from plants_sim.background import in_background
from tests.support.rig import scripted, until
from tests.support.scripts import in_trial, propose, trial
from tests.support.sites import small_site


async def causes(rig):
    """After the monitor has looked twice."""
    monitor, unit_io = rig.gateway.monitor, rig.gateway.units["rig"]
    for _ in range(2):
        await monitor.read_settings(unit_io)
    return [each.cause for each in monitor.history.of(unit_io)]


async def restart(rig):
    await rig.crash()
    rig.start()


async def test_a_change_by_hand_is_audited_and_counted_once_for_its_own_loop(rigs):
    rig = rigs(small_site(2) | {"monitor": {"period": 0.01}})
    history = rig.gateway.monitor.history
    async with in_background(rig.gateway.monitor.run()):
        await until(lambda: rig.events("settings_noted"))
        rig["flow.sp"], rig["heat.gain"], rig["heat.reset"] = 51.0, -0.5, -0.25
        await until(lambda: history.hand_changes)
    assert await causes(rig) == ["found", "hand"] and history.hand_changes == {("rig", 1): 1}
    gain, reset = (each["data"] for each in rig.events("changed_by_hand"))
    assert (gain["signal"], gain["old"], gain["new"]) == ("rig.heat.gain", pytest.approx(-0.35), -0.5)
    assert reset["new"] == -0.25 and rig.store.audit.verify().problem is None and not rig.plant.writes


async def test_trials_restores_accepts_and_rollbacks_are_not_by_hand(rigs, monkeypatch):
    rig = rigs()
    await causes(rig)
    await rig.begin(method=scripted(monkeypatch, trial))
    await until(lambda: rig["flow.load"] or not rig.gateway.jobs)
    assert await causes(rig) == ["found"]
    await rig.end()
    await rig.run(method=scripted(monkeypatch, propose))
    await rig.accept()
    await rig.gateway.roll_back(rig.session, "olga")
    await rig.end()
    await restart(rig)
    assert await causes(rig) == ["found", "accepted", "rolled_back"] and not rig.events("changed_by_hand")


async def test_readings_that_a_session_overlapped_do_not_count(rigs, monkeypatch):
    rig = rigs()
    await causes(rig)
    unit_io, ended = rig.gateway.units["rig"], asyncio.Event()
    during = await unit_io.snapshot() | {"rig.flow.gain": 0.8}

    async def slow():
        await ended.wait()
        return during

    with monkeypatch.context() as patch:
        patch.setattr(unit_io, "snapshot", slow)
        readings = [asyncio.create_task(rig.gateway.monitor.read_settings(unit_io)) for _ in range(2)]
        await asyncio.sleep(0)
    await rig.run(method=scripted(monkeypatch, trial))
    ended.set()
    await asyncio.gather(*readings)
    assert await causes(rig) == ["found"]


async def test_a_change_during_a_session_or_just_around_an_accept_is_by_hand(rigs, monkeypatch):
    rig = rigs()
    await causes(rig)
    rig.once(in_trial(rig), lambda: rig.__setitem__("flow.gain", 0.5))
    await rig.run(method=scripted(monkeypatch, trial))
    rig.scan(1000)
    assert (await rig.run(method=scripted(monkeypatch, propose)))["state"] == "proposed"
    await rig.accept()
    rig["flow.gain"] = 0.625
    assert await causes(rig) == ["found", "hand", "accepted", "hand"]


async def test_a_change_while_the_daemon_was_down_is_noticed_but_its_own_last_accept_is_not(rigs, monkeypatch):
    rig = rigs()
    await causes(rig)
    await rig.run(method=scripted(monkeypatch, propose))
    with monkeypatch.context() as patch:
        # As if it had crashed just after the accept was stored.
        patch.setattr(SettingsHistory, "note_written", lambda *_: None)
        await rig.accept()
    await restart(rig)
    assert await causes(rig) == ["found", "accepted"]
    rig["flow.gain"] = 0.5
    for _ in range(2):
        await restart(rig)
        assert await causes(rig) == ["found", "accepted", "unwatched"]


async def test_a_trial_that_could_not_be_put_back_is_not_by_hand(rigs, monkeypatch):
    rig = rigs()
    await causes(rig)
    await rig.crash_after(2, method=scripted(monkeypatch, trial))
    unit = rig.site.units[0]
    edited = unit.loops[0].model_copy(update={"action": "reverse"})
    rig.site = rig.site.model_copy(update={"units": (unit.model_copy(update={"loops": (edited,)}),)})
    rig.start()
    assert rig.gateway.alarms() and await causes(rig) == ["found", "unrestored"]


async def test_an_edited_scale_starts_the_history_afresh(rigs):
    rig = rigs()
    await causes(rig)
    await rig.crash()
    data = small_site()
    data["unit"][0]["loop"][0]["tags"]["gain"]["scale"] = 2.0
    data["unit"][0]["simulator"]["kp"] = [0.5]
    rig.site, rig.plant = (other := rigs(data)).site, other.plant
    rig.start()
    assert await causes(rig) == ["found"] and len(rig.events("settings_noted")) >= 2


async def test_another_gateways_trial_and_a_gain_that_never_rests_are_left_out(rigs):
    rig = rigs(small_site(watchdog=30))
    await causes(rig)
    unit_io, history = rig.gateway.units["rig"], rig.gateway.monitor.history
    values = await unit_io.snapshot()
    for gain, owner in ((0.3, 0), (0.4, 0), (0.5, 7), (0.5, 7)):
        history.see(unit_io, values | {"rig.flow.gain": gain, "rig.owner": owner})
    assert await causes(rig) == ["found"]


async def test_a_failing_disk_stops_nothing_and_loses_nothing(rigs, monkeypatch):
    def fail(*_):
        raise sqlite3.OperationalError("disk I/O error")

    rig = rigs()
    with monkeypatch.context() as patch:
        patch.setattr(rig.store.database, "execute", fail)
        await causes(rig)
        rig["flow.gain"] = 0.5
        assert await causes(rig) == ["found", "hand"] and rig.gateway.monitor.settings["rig"].kp[0, 0] == 0.5
    assert rig.store.audit.catch_up() and len(rig.events("changed_by_hand")) == 1
