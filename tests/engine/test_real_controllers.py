"""Sessions and `check` over real sockets, on controllers with the habits that plants have."""

import copy
from contextlib import AsyncExitStack

import pytest

from gateway.app.site_check import inspect_site
from gateway.app.sites import ports_for
from gateway.errors import RefusedError
from gateway.methods.requests import Move, Observe, SetMode
from gateway.methods.simc import moves_of_simc
from tests.support.ports import free_port
from tests.support.rig import scripted
from tests.support.scripts import propose
from tests.support.sites import UNIT, small_site

BLOCK = "nsu=urn:tunegate:sim;s=block"


def site(protocol, **options):
    data = small_site(protocol=protocol, max_time=600.0, **options)
    data["connection"] = {protocol: data["connection"][protocol]}
    (unit,) = data["unit"]
    unit["hold"], unit["guards"]["allow_manual_without_watchdog"] = 1.0, True
    return data, unit["loop"][0]["tags"]


@pytest.fixture
async def wired(rigs):
    async def make(data):
        rig = rigs(data)
        await stack.enter_async_context(rig.plant.serve())
        stack.push_async_callback(rig.gateway.close)
        for name, port in ports_for(rig.site).items():
            rig.gateway.channels[name].port = port
        return rig

    async with AsyncExitStack() as stack:
        yield make


def through_manual(task):
    yield SetMode(0, auto=False)
    yield Move(0, "output", 1.0)
    yield Observe(2)
    yield SetMode(0, auto=True)
    return (yield from propose(task))


async def tune_and_roll_back(rig, monkeypatch):
    result = await rig.run(method=scripted(monkeypatch, through_manual, moves=moves_of_simc))
    assert result["state"] == "proposed", result["reason"]
    assert rig.held() == pytest.approx(rig.original)
    assert (await rig.accept())["state"] == "applied"
    assert (rig["flow.gain"], rig["flow.reset"]) == pytest.approx((0.8, 0.4))
    await rig.gateway.roll_back(rig.session, "olga")
    assert (await rig.end())["state"] == "rolled_back" and rig.held() == pytest.approx(rig.original)
    return result["plan"]


async def test_members_elements_and_a_text_mode_behind_a_slow_server(wired, monkeypatch):
    data, tags = site("opcua")
    data["unit"][0]["loop"][0]["form"] = {"auto": "AUTO", "manual": "MAN"}
    tags |= {role: {"node": BLOCK, "member": role.title()} for role in ("pv", "gain")}
    tags |= {role: {"node": f"{BLOCK}.values", "index": k} for k, role in enumerate(("op", "reset"))}
    data["unit"][0]["tags"]["interlock"]["bit"] = 31
    rig = await wired(data)
    busy = rig.plant.inject(UNIT, "busy_after_writes", value=0.06)
    late = rig.plant.inject(UNIT, "asynchronous_writes", signal="flow.gain", value=0.05)
    await tune_and_roll_back(rig, monkeypatch)
    assert busy.hits and late.hits

    rig.plant.writes.clear()
    rig.plant.inject(UNIT, "read_only", signal="flow.sp")
    assert "flow.sp) is read-only for this user" in (await inspect_site(rig.site))[0]["problems"][0]
    with pytest.raises(RefusedError, match="read-only for this user"):
        await rig.plan()
    rig.plant.inject(UNIT, "standby")
    assert "ServiceLevel is 100" in (await inspect_site(rig.site))[0]["problems"][0]
    with pytest.raises(RefusedError, match="is a standby"):
        await rig.plan()
    assert not rig.plant.writes


async def test_bits_write_addresses_and_a_commit_on_a_one_socket_gateway(wired, monkeypatch):
    data, tags = site("modbus")
    data["unit"][0]["loop"][0]["form"] = {"auto": True, "manual": False}
    tags["mode"], data["unit"][0]["tags"]["interlock"] = {"address": 100, "bit": 3}, {"address": 100, "bit": 0}
    for role, address in (("gain", 110), ("reset", 112)):
        tags[role] |= {"area": "input", "write": {"address": address}, "commit": {"address": 120, "value": 7}}
    data["connection"]["second"] = data["connection"]["modbus"] | {"unit_id": 2}
    data["unit"].append(copy.deepcopy(data["unit"][0]) | {"name": "other", "connection": "second"})
    rig = await wired(data)
    rig.plant.inject(UNIT, "session_limit", value=1)
    assert [(each["problems"], each["warnings"]) for each in await inspect_site(rig.site)] == [([], [])] * 2
    await rig.gateway.units["other"].snapshot()
    rig.plant.inject(UNIT, "busy_after_writes", value=0.06)
    rig.plant.inject(UNIT, "asynchronous_writes", signal="flow.mode", value=0.05)
    plan = await tune_and_roll_back(rig, monkeypatch)
    assert plan["writes"][0]["tag"] == "Modbus 110, then 7 to Modbus 120"
    assert "commit (holding 120" in plan["meaning"]["rig.flow.gain"]
    assert ("rig.flow.reset", 0) not in rig.plant.writes


async def test_restore_empties_a_write_address_whose_commit_failed(wired, monkeypatch):
    data, tags = site("modbus")
    data["unit"][0]["guards"]["write_window"] = 0.2
    tags["gain"] |= {"write": {"address": 110}, "commit": {"address": 120}}
    rig = await wired(data)
    await rig.run(method=scripted(monkeypatch, propose))
    rig.plant.inject(UNIT, "refused_writes", signal="flow.gain", duration=60)
    assert "its commit failed" in (await rig.accept())["reason"]
    assert (await rig.gateway.units[UNIT].read("rig.flow.gain.write")).value == rig["flow.gain"] == 0.25


async def test_a_session_follows_a_failover(wired, monkeypatch):
    def step_and_fail_over(task):
        yield Move(0, "setpoint", 2.0)
        rig.plant.inject(UNIT, "standby")
        yield Observe(0)

    data, _ = site("opcua")
    data["connection"]["opcua"]["standby_url"] = f"opc.tcp://127.0.0.1:{free_port()}"
    rig = await wired(data)
    result = await rig.run(method=scripted(monkeypatch, step_and_fail_over))
    assert ("rig.flow.sp", 52) in rig.plant.writes
    assert rig.held() == rig.original and result["unresolved"] == []


async def test_check_measures_a_cache_and_a_plan_keeps_to_what_a_register_holds(wired):
    data, tags = site("modbus", paced=False)
    data["unit"][0]["loop"][0]["ki_range"] = [0.002, 18000.0]
    tags["reset"] |= {"type": "int16", "scale": 0.1}
    tags["load"] |= {"type": "int16", "scale": 5.0}
    rig = await wired(data)
    rig.plant.inject(UNIT, "cached_reads", value=0.6)
    (seen,) = await inspect_site(rig.site)
    assert seen["cache_lag"] > 0.4 and "as from a cache" in seen["problems"][1]
    assert "holds steps of 5" in seen["problems"][0] and "0.1 to 3276.7" in seen["warnings"][0]
    with pytest.raises(RefusedError, match="holds steps of 5"):
        await rig.plan()
    plan = rig.gateway.record(await rig.plan(method="simc")).plan
    assert [(each.low, each.high) for each in plan.writes if each.role == "reset"] == [(0.1, 3276.7)]
