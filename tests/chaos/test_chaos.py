import asyncio

import pytest

from tests.chaos.campaign import campaign, staged
from tests.chaos.checks import unannounced, unapproved, unlogged, wrong_values
from tests.chaos.scripts import WATCHDOG_SECONDS, script_for
from tests.support.processes import wait_for


@pytest.mark.slow
@pytest.mark.timeout(900)
async def test_ten_seeds(tmp_path):
    results = [result async for result in campaign(tmp_path, range(10))]
    assert {str(result.script): result.problems for result in results if result.problems} == {}
    assert sum(bool(result.fired) for result in results) >= 5


@pytest.mark.slow
async def test_a_restore_that_the_controller_takes_back_behind_a_cache_raises_the_alarm(tmp_path):
    assert [result.problems async for result in campaign(tmp_path, [67])] == [[]]


async def test_the_watchdog_closes_the_loop_when_the_daemon_is_killed_in_a_relay_test(tmp_path):
    unit, killed_in_mode = "opcua-watchdog-ideal", []

    def kill_at_the_first_relay_move(signal, _):
        if signal.endswith(".op"):
            stage.daemon.kill()
            killed_in_mode.append(stage.plant.read(f"{unit}.flow.mode"))

    async with staged(tmp_path) as stage:
        stage.plant.on_write = kill_at_the_first_relay_move
        planned = await stage.insist("/sessions", {"unit": unit, "method": "simc"})
        await stage.request(f"/sessions/{planned['id']}/approve", {"hash": planned["plan_hash"]})
        await asyncio.to_thread(wait_for, lambda: killed_in_mode)
        await asyncio.sleep(WATCHDOG_SECONDS + 0.1)
        form = stage.units[unit].loops[0].form
        assert killed_in_mode == [form.manual]
        assert stage.held(unit) == stage.originals[unit] and stage.plant.read(f"{unit}.flow.mode") == form.auto


def test_each_check_can_fail():
    session = {
        "unit": "u",
        "notes": [],
        "plan": {"writes": [{"signal": "u.a.gain", "low": 1.0, "high": 3.0}]},
        "changes": [{"signal": "u.a.gain", "old": 1.0, "new": 3.0}],
    }
    write, intent = ("u.a.gain", 2.0), {"event": "write_intent", "data": {"signal": "u.a.gain", "new": 2.0}}
    assert not unapproved([write], session, "session") and unapproved([write], session, "accept")
    assert len(unapproved([("u.a.gain", 3.1), ("u.a.sp", 2.0), ("other.step", 1.0)], session, "session")) == 3
    had, told = [("u.a.sp", 50.0)], session | {"notes": ["then writes its setpoint back"]}
    assert unapproved(had, session, "accept", had) and not unapproved(had, told, "accept", had)
    assert unapproved([("u.a.sp", 50.1)], told, "accept", had)
    assert not unlogged([write], [intent]) and unlogged([write, write], [intent]) and unlogged([("u.step", 1.0)], [])
    assert wrong_values({"u.a.gain": 2.00001}, {"u.a.gain": 2.0})
    held, wanted = {"u.a.gain": 3.0}, {"u.a.gain": 2.0}
    assert unannounced(held, wanted, [{"signal": "u.a.sp"}]) and not unannounced(held, wanted, [{"signal": "u.a.gain"}])


def test_seed_7102_has_the_operator_step_into_an_accept():
    assert ("operator", "accept") in [(strike.kind, strike.phase) for strike in script_for(7102).strikes]
