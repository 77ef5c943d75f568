"""Safety rules 1, 8 and 9: nothing is written without a live approval of that very plan."""

import asyncio
import copy
import math

import pytest

from gateway.engine.states import MOVES, State
from gateway.engine.writing.journal import Journal
from gateway.engine.writing.writer import Grant, Writer
from gateway.errors import AbortError, InputError, RefusedError
from gateway.links.port import Reading
from gateway.methods.requests import Move, SetMode
from tests.support.ports import free_port
from tests.support.rig import scripted
from tests.support.scripts import propose, trial
from tests.support.sites import UNIT, small_site


async def test_planning_writes_nothing_and_lists_every_tag(rigs):
    rig = rigs()
    plan = rig.gateway.record(await rig.plan()).plan.to_json()
    ranges = {each["signal"]: (each["low"], each["high"]) for each in plan["writes"]}
    assert rig.port.writes == [] and rig.port.ticks == 0
    assert set(ranges) == {f"rig.flow.{role}" for role in ("gain", "reset", "weight", "sp", "load")}
    assert ranges["rig.flow.sp"] == (50, 52)


@pytest.mark.parametrize(
    ("grant", "value", "complaint"),
    [
        (None, 51.0, "no live approval"),
        (Grant("olga", "h", {}), 51.0, "does not cover"),
        (Grant("olga", "h", {"rig.flow.sp": (50, 52)}), 52.01, "outside its approved range"),
        (Grant("olga", "h", {"rig.flow.sp": (50, 52)}), math.nan, "outside its approved range"),
    ],
)
async def test_the_writer_refuses_what_is_not_approved(rigs, grant, value, complaint):
    rig = rigs()
    journal = Journal(rig.store, rig.gateway.record(await rig.plan()))
    writer = Writer(rig.gateway.units[UNIT], journal, grant)
    writer.expected = rig.held()
    with pytest.raises(AbortError, match=complaint):
        await writer.change("rig.flow.sp", value)
    assert rig.port.writes == []


@pytest.mark.parametrize("request_", [Move(0, "setpoint", 3.0), Move(0, "output", 1.0), SetMode(0, auto=False)])
async def test_a_plan_cannot_go_beyond_its_approval(rigs, monkeypatch, request_):
    def overreach(task):
        yield request_

    rig = rigs()
    result = await rig.run(method=scripted(monkeypatch, overreach))
    assert result["outcome"] == "aborted" and rig.port.writes == []


async def test_an_approval_is_used_once(rigs, monkeypatch):
    rig = rigs()
    result = await rig.run(method=scripted(monkeypatch, trial))
    with pytest.raises(RefusedError, match="not planned"):
        await rig.gateway.approve(rig.session, "olga", result["plan_hash"])


async def test_an_approval_is_bound_to_its_plan(rigs):
    rig = rigs()
    first, second = await rig.plan(), await rig.plan()
    digest = rig.gateway.record(first).plan_hash
    with pytest.raises(RefusedError, match="different plan"):
        await rig.gateway.approve(second, "olga", digest)
    rig.store.database.execute("UPDATE sessions SET plan = json_set(plan, '$.budget', 99) WHERE id = ?", first)
    with pytest.raises(RefusedError, match="different plan"):
        await rig.gateway.approve(first, "olga", digest)


async def test_a_plan_from_before_the_limits_cannot_be_approved(rigs):
    rig = rigs()
    session = await rig.plan()
    keys = ("$.version", "$.style", "$.limits", "$.test")
    rig.store.database.execute("UPDATE sessions SET plan = json_remove(plan, ?, ?, ?, ?) WHERE id = ?", *keys, session)
    with pytest.raises(RefusedError, match="earlier release"):
        await rig.gateway.approve(session, "olga", rig.gateway.record(session).plan_hash)
    assert rig.gateway.describe(session).to_json()["state"] == "planned" and rig.port.writes == []


async def test_a_plan_expires(rigs):
    data = small_site()
    data["server"]["approval_ttl"] = "1 ms"
    rig = rigs(data)
    session = await rig.plan()
    await asyncio.sleep(0.01)
    with pytest.raises(RefusedError, match="expired"):
        await rig.gateway.approve(session, "olga", rig.gateway.record(session).plan_hash)


async def test_a_unit_that_changed_after_planning_is_not_touched(rigs):
    rig = rigs()
    rig.session = await rig.plan()
    rig["flow.gain"] = 0.3
    await rig.gateway.approve(rig.session, "olga", rig.gateway.record(rig.session).plan_hash)
    assert "changed since it was planned" in (await rig.end())["reason"]
    assert rig.port.writes == []


async def test_automatic_approval_needs_a_bundled_simulator(rigs):
    rig = rigs()
    session = await rig.plan()
    rig.port.on_read = lambda readings: readings.update({s: Reading(0.0) for s in readings if "identity" in s})
    with pytest.raises(RefusedError, match="only against a bundled simulator"):
        await rig.gateway.approve(session, "olga", rig.gateway.record(session).plan_hash, automatic=True)


async def test_one_session_a_unit_and_units_side_by_side(rigs, monkeypatch):
    data = small_site()
    data["connection"]["second"] = data["connection"]["opcua"] | {"url": f"opc.tcp://127.0.0.1:{free_port()}"}
    data["unit"].append(copy.deepcopy(data["unit"][0]) | {"name": "twin", "connection": "second"})
    rig, method = rigs(data), scripted(monkeypatch, trial)
    waiting = await rig.plan(method=method)
    running = [await rig.begin(unit, method=method) for unit in (UNIT, "twin")]
    assert set(rig.gateway.jobs) == {UNIT, "twin"}
    with pytest.raises(RefusedError, match="busy"):
        await rig.gateway.approve(waiting, "olga", rig.gateway.record(waiting).plan_hash)
    for session in running:
        await rig.gateway.finished(session)
        assert rig.gateway.record(session).state == "unchanged"


async def test_a_proposal_is_written_only_when_accepted_and_rolls_back(rigs, monkeypatch):
    rig = rigs()
    assert (await rig.run(method=scripted(monkeypatch, propose)))["outcome"] == "proposed"
    assert rig.held() == rig.original
    with pytest.raises(RefusedError, match="different proposal"):
        await rig.gateway.accept(rig.session, "olga", "0" * 64)
    assert (await rig.accept())["outcome"] == "applied"
    assert (rig["flow.gain"], rig["flow.reset"]) == pytest.approx((0.8, 0.4))
    with pytest.raises(RefusedError, match="not proposed"):
        await rig.accept()
    await rig.gateway.roll_back(rig.session, "olga")
    assert (await rig.end())["state"] == "rolled_back" and rig.held() == rig.original


async def test_accepting_and_rolling_back_are_refused_over_someone_elses_change(rigs, monkeypatch):
    rig = rigs()
    await rig.run(method=scripted(monkeypatch, propose))
    rig["flow.weight"] = 0.5
    with pytest.raises(RefusedError, match="running settings have changed"):
        await rig.accept()
    rig["flow.weight"] = 1.0
    await rig.accept()
    rig["flow.gain"] = 0.7
    with pytest.raises(RefusedError, match="running settings have changed"):
        await rig.gateway.roll_back(rig.session, "olga")


async def test_a_rejected_proposal_cannot_be_accepted(rigs, monkeypatch):
    rig = rigs()
    await rig.run(method=scripted(monkeypatch, propose))
    rig.gateway.reject(rig.session, "erin", "not this week")
    with pytest.raises(RefusedError, match="rejected"):
        await rig.accept()


async def test_manual_needs_an_explicit_setting_and_shows_in_the_plan(rigs):
    data = small_site()
    with pytest.raises(RefusedError, match="allow_manual_without_watchdog"):
        await rigs(data).plan(method="simc")
    data["unit"][0]["guards"] = {"allow_manual_without_watchdog": True}
    rig = rigs(data)
    assert "stays in manual" in rig.gateway.record(await rig.plan(method="simc")).plan.to_json()["warnings"][0]


async def test_an_unknown_method_is_named(rigs):
    with pytest.raises(InputError, match="'magic' is not one of"):
        await rigs().plan(method="magic")


def test_every_state_can_be_reached():
    assert {State.PLANNED}.union(*MOVES.values()) == set(State)
