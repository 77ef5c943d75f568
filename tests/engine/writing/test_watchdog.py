"""Safety rule 7, and one gateway at a time."""

import asyncio
import time

import pytest

from gateway.engine.running.workers import ProcessWorker
from gateway.errors import RefusedError
from gateway.links.port import Reading, WriteRefusedError
from gateway.methods.requests import Move, Observe, compute
from tests.support.bench import virtual
from tests.support.rig import Rig, scripted, until
from tests.support.scripts import in_trial, propose, trial
from tests.support.sites import UNIT, small_site


async def test_the_watchdog_is_armed_for_every_change_and_then_released(rigs, monkeypatch):
    rig, armed = rigs(small_site(watchdog=60)), []

    async def look(signal, value, send):
        armed.append(rig["owner"] != 0)
        await send(signal, value)

    rig.port.on_write = look
    await rig.run(method=scripted(monkeypatch, propose))
    assert (await rig.accept())["outcome"] == "applied"
    assert armed == [True, True] and rig["owner"] == 0 and rig["flow.gain"] == pytest.approx(0.8)


@virtual
async def test_the_heartbeat_outlasts_the_timeout(monkeypatch):
    def linger(task):
        yield Move(0, "setpoint", 2.0)
        yield Observe(25)

    data = small_site(paced=False, watchdog=1.5)
    data["unit"][0]["hold"] = 1.0
    data["unit"][0]["tuning"]["max_time"] = 60.0
    rig = Rig(data, None)
    running = asyncio.create_task(rig.plant._units[UNIT].follow_wall_clock())
    assert (await rig.run(method=scripted(monkeypatch, linger)))["outcome"] == "unchanged"
    running.cancel()


@virtual
async def test_a_fired_watchdog_ends_the_session(monkeypatch):
    rig = Rig(small_site(watchdog=1.0), None)
    rig.once(in_trial(rig), lambda: time.sleep(1.2))
    result = await rig.run(method=scripted(monkeypatch, trial))
    assert "watchdog" in result["reason"] and result["left_alone"] == [] and rig.held() == rig.original


@virtual
async def test_a_gateway_that_cannot_restore_lets_the_watchdog_do_it(monkeypatch):
    async def refuse(signal, value, send):
        raise WriteRefusedError("locked")

    rig = Rig(small_site(watchdog=1.0), None)
    rig.once(in_trial(rig), lambda: setattr(rig.port, "on_write", refuse))
    await rig.run(method=scripted(monkeypatch, trial))
    assert rig.held() == rig.original


async def test_a_unit_that_another_gateway_owns_is_not_touched(rigs):
    rig = rigs(small_site(watchdog=60))
    rig["owner"] = 77.0
    assert "another gateway holds" in (await rig.run())["reason"]
    assert rig.port.writes == [] and rig["owner"] == 77


async def test_two_gateways_on_one_host_exclude_each_other(rigs, monkeypatch, tmp_path):
    data, method = small_site(), scripted(monkeypatch, trial)
    first, second = rigs(data, locks=tmp_path), rigs(data, locks=tmp_path)
    await first.begin(method=method)
    with pytest.raises(RefusedError, match="another gateway on this host"):
        await second.begin(method=method)
    await first.end()
    assert (await second.run(method=method))["outcome"] == "unchanged"


async def test_a_limit_crossing_starts_restore_within_two_samples_while_computing(rigs, monkeypatch):
    def think(task):
        yield Move(0, "setpoint", 2.0)
        computing.append(True)
        yield from compute(time.sleep, 600)

    data = small_site(paced=False)
    data["unit"][0]["hold"] = 1.0
    rig, beyond, computing = rigs(data, workers=ProcessWorker), [], []

    def push_over(readings):
        if "rig.flow.pv" in readings and rig["flow.sp"] == 52:
            beyond.append(1)
            readings["rig.flow.pv"] = Reading(71.0 + len(beyond))

    async with rig.plant.serve():
        await rig.begin(method=scripted(monkeypatch, think))
        await until(lambda: computing)
        rig.port.on_read = push_over
        assert "outside its limits" in (await rig.end())["reason"]
    assert 1 <= len(beyond) <= 2 and rig.held() == rig.original


async def test_a_rival_that_claims_at_the_same_moment_wins(rigs, monkeypatch):
    def rival():
        rig["owner"] = 0.0
        rig["owner"] = 77.0

    rig = rigs(small_site(watchdog=60))
    rig.once(lambda: rig["owner"], rival)
    assert "at the same moment" in (await rig.run(method=scripted(monkeypatch, trial)))["reason"]
    assert rig.port.writes == [] and rig["owner"] == 77


async def test_a_unit_that_another_gateway_has_taken_since_is_yielded(rigs, monkeypatch):
    rig = rigs(small_site(watchdog=60))
    await rig.crash_after(3, method=scripted(monkeypatch, trial))
    rig["owner"] = 0.0
    rig["owner"] = 77.0
    held = rig.held()
    rig.start()
    assert (await rig.end())["unresolved"] == [] and rig.held() == held != rig.original and rig.events("taken_over")
