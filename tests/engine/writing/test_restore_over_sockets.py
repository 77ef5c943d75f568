"""Restore against slow, stale and dead links, through the real ports and servers."""

import asyncio
from contextlib import AsyncExitStack

import pytest

from gateway.links.registry import open_port
from gateway.methods.requests import Move, Observe, SetMode, Tune
from gateway.methods.simc import moves_of_simc
from tests.support.rig import route_to, scripted, until
from tests.support.scripts import propose
from tests.support.sites import UNIT, small_site

AUTO, MANUAL = 1, 0
LINK_TIMEOUT, WRITE_WINDOW, WATCHDOG = 0.5, 2.5, 1.5
LATENESS = 1.5
"""Seconds: longer than a time-out and a read-back, and within the write window."""


@pytest.fixture(params=["opcua", "modbus"])
async def wired(request, rigs):
    """Makes a rig whose gateway reaches the simulator over a socket. `landed` lists the writes to its loop."""

    async def make(*, mode_target=False, **options):
        data = small_site(protocol=request.param, max_time=600.0, **options)
        (unit,) = data["unit"]
        unit["hold"] = 1.0
        unit["guards"] |= {"allow_manual_without_watchdog": True, "write_window": WRITE_WINDOW}
        data["connection"][request.param]["timeout"] = LINK_TIMEOUT
        data["connection"] = {request.param: data["connection"][request.param]}
        if mode_target:
            unit["loop"][0]["tags"]["mode_target"] = {"node": "nsu=urn:tunegate:sim;s=target", "address": 900}
        rig = rigs(data)
        await stack.enter_async_context(rig.plant.serve())
        stack.push_async_callback(rig.gateway.close)
        rig.port._port = open_port(rig.site.connections[request.param], rig.site.units[0].signals())
        rig.landed = []
        rig.plant.on_landed = lambda signal, value: ".flow." in signal and rig.landed.append((signal, value))
        return rig

    async with AsyncExitStack() as stack:
        yield make


def strike_first_write(rig, signal, kind, **fault):
    """The fault begins as the first write to the signal arrives, and already acts on it."""

    def strike(written, _):
        if written == f"{UNIT}.{signal}":
            rig.plant.on_write = None
            rig.plant.inject(UNIT, kind, **fault)

    rig.plant.on_write = strike


def setpoint_step(task):
    yield Move(0, "setpoint", 2.0)
    yield Observe(3)


def trial_gain(task):
    yield Tune((yield from route_to(task, ki=0.12)))
    yield Observe(3)


def output_step(task):
    yield SetMode(0, auto=False)
    yield Move(0, "output", 1.0)
    yield Observe(3)


def in_manual(monkeypatch):
    return scripted(monkeypatch, output_step, moves=moves_of_simc)


@pytest.mark.parametrize("watchdog", [WATCHDOG, None])
async def test_a_valve_that_the_operator_shut_during_an_outage_stays_shut(wired, monkeypatch, watchdog):
    rig = await wired(paced=False, watchdog=watchdog)
    strike_first_write(rig, "flow.op", "outage", duration=600)
    await rig.begin(method=in_manual(monkeypatch))
    await until(lambda: len(rig.landed) == 2)
    await until(lambda: rig.gateway.describe(rig.session).to_json()["progress"]["alarm"])
    if watchdog:
        await until(lambda: rig["flow.mode"] == AUTO)
    rig["flow.mode"], rig["flow.op"] = MANUAL, 0.0
    rig.landed.clear()
    rig.plant.clear_faults()
    await rig.end()
    assert rig.landed == []
    assert (rig["flow.mode"], rig["flow.op"]) == (MANUAL, 0.0)


async def test_a_write_that_lands_after_its_time_out_is_undone(wired, monkeypatch):
    rig = await wired(paced=False)
    strike_first_write(rig, "flow.sp", "delayed_writes", value=LINK_TIMEOUT + LATENESS, duration=LINK_TIMEOUT / 2)
    result = await rig.run(method=scripted(monkeypatch, setpoint_step))
    await until(lambda: not rig.plant.writes_in_flight)
    assert rig.landed == [("rig.flow.sp", 52.0), ("rig.flow.sp", 50.0)]
    assert rig.held() == rig.original and result["unresolved"] == []


@pytest.mark.parametrize(("script", "signal"), [(setpoint_step, "flow.sp"), (trial_gain, "flow.gain")])
async def test_a_cache_cannot_hide_a_write_from_restore(wired, monkeypatch, script, signal):
    rig = await wired(paced=False)
    strike_first_write(rig, signal, "cached_reads", value=LATENESS)
    result = await rig.run(method=scripted(monkeypatch, script))
    assert rig.held() == rig.original and result["unresolved"] == []
    assert [name for name, _ in rig.landed] == [f"{UNIT}.{signal}"] * 2


@pytest.mark.parametrize("lag", [1.0, pytest.param(WRITE_WINDOW + 0.5, marks=pytest.mark.slow)])
async def test_a_mode_that_follows_its_target_late_ends_in_auto(wired, monkeypatch, lag):
    rig = await wired(paced=False, mode_target=True)
    rig.plant.inject(UNIT, "late_mode", value=lag)
    await rig.run(method=in_manual(monkeypatch))
    assert ("rig.flow.mode_target", MANUAL) in rig.landed and rig["flow.mode_target"] == AUTO
    await asyncio.sleep(lag)
    assert rig.held() == rig.original


async def test_a_gain_that_the_operator_sets_during_an_accept_stays(wired, monkeypatch):
    rig = await wired()
    await rig.run(method=scripted(monkeypatch, propose))

    def step_in_after_a_scan(signal, _):
        if signal.endswith(".step") and rig["flow.gain"] == pytest.approx(0.8):
            rig["flow.gain"] = 0.875

    rig.plant.on_landed = step_in_after_a_scan
    result = await rig.accept()
    assert rig.held() == pytest.approx(rig.original | {"rig.flow.gain": 0.875})
    assert result["state"] == "proposed" and result["left_alone"] == ["rig.flow.gain"]
