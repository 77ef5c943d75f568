"""PidBlocks whose setpoint follows the PV in manual get their setpoint back."""

import itertools
import time

import pytest

from gateway.links.port import WriteRefusedError
from tests.support.bench import virtual
from tests.support.rig import Rig, until
from tests.support.sites import small_site


def tracking_site(loops=1, *, declared=True, **options):
    data = small_site(loops, **options)
    data["unit"][0]["guards"]["allow_manual_without_watchdog"] = True
    for loop in data["unit"][0]["loop"]:
        loop["setpoint_tracking"] = declared
    return data


def in_relay_test(rig):
    """A condition for Rig.once: the relay has moved the PV, and the setpoint with it."""
    return lambda: not rig["flow.mode"] and rig["flow.sp"] > 50.1


def closed_again(rig):
    """A condition for Rig.once: some samples after the loop was closed on new settings."""
    samples = itertools.count()
    return lambda: rig["flow.mode"] and rig["flow.gain"] != 0.25 and next(samples) > 5


def scan_after_each_write(rig):
    async def write(signal, value, send):
        await send(signal, value)
        rig.scan(1)

    rig.port.on_write = write


@pytest.mark.parametrize(("method", "budget"), [("simc", 3), ("richter", 9)])
async def test_a_session_an_acceptance_and_a_rollback_keep_the_setpoints(rigs, method, budget):
    rig = rigs(tracking_site(2, limits=False))
    result = await rig.run(method=method, budget=budget)
    assert (result["outcome"], result["left_alone"]) == ("proposed", []) and rig.held() == rig.original
    assert any("heat in manual" in note and "setpoint back" in note for note in result["notes"]) == (method == "simc")
    approved = {each["signal"]: (each["low"], each["high"]) for each in result["plan"]["writes"]}
    assert all(approved[name][0] <= value <= approved[name][1] for name, value in rig.port.writes if ".sp" in name)

    rig["flow.sp"] = 55.0
    scan_after_each_write(rig)
    assert (await rig.accept())["outcome"] == "applied" and (rig["flow.sp"], rig["heat.sp"]) == (55, 50)
    await rig.gateway.roll_back(rig.session, "olga")
    assert (await rig.end())["state"] == "rolled_back" and rig.held() == rig.original | {"rig.flow.sp": 55}


async def test_commissioning_closes_the_loop_on_the_planned_setpoint(rigs):
    rig, closed_on = rigs(tracking_site(mode="manual")), []
    rig.scan(1)
    rig.session = await rig.plan(budget=3)
    plan = rig.gateway.record(rig.session)
    rig.scan(1)
    rig.once(closed_again(rig), lambda: closed_on.append(rig["flow.sp"]))
    await rig.gateway.approve(rig.session, "olga", plan.plan_hash)
    result = await rig.end()
    assert (result["outcome"], result["left_alone"]) == ("proposed", [])
    assert closed_on == pytest.approx([plan.plan.start["rig.flow.sp"]])
    assert rig.held() == rig.original | {"rig.flow.sp": rig["flow.pv"]}


async def test_a_stop_in_the_relay_test_restores(rigs):
    rig = rigs(tracking_site())
    rig.once(in_relay_test(rig), lambda: rig.gateway.stop(rig.session, "olga"))
    assert (await rig.run(method="simc"))["reason"] == "stopped by olga" and rig.held() == rig.original


@virtual
async def test_the_watchdog_restores_the_setpoint_too():
    rig = Rig(tracking_site(watchdog=2.0), None)
    rig.once(in_relay_test(rig), lambda: time.sleep(2.2))
    assert "watchdog" in (await rig.run(method="simc"))["reason"] and rig.held() == rig.original


async def test_a_crash_after_any_write_is_restored(rigs):
    whole = rigs(tracking_site())
    await whole.run(method="simc")
    assert [name for name, _ in whole.port.writes].count("rig.flow.mode") == 2
    for last in range(1, len(whole.port.writes) + 1):
        rig = rigs(tracking_site())
        await rig.crash_after(last, method="simc")
        rig.scan(3)
        rig.start()
        assert (await rig.end())["left_alone"] == [] and rig.held() == rig.original, last


async def test_an_operators_setpoint_survives_a_restore_that_passes_through_manual(rigs):
    rig = rigs(tracking_site())

    def step_in():
        rig["flow.sp"] = 47.0
        scan_after_each_write(rig)

    rig.once(closed_again(rig), step_in)
    assert "someone else changed" in (await rig.run(method="simc"))["reason"]
    assert rig.held() == rig.original | {"rig.flow.sp": 47.0}


async def test_an_operator_who_closes_the_loop_keeps_the_setpoint_that_it_closed_on(rigs):
    rig = rigs(tracking_site())
    samples = itertools.count()
    rig.once(lambda: in_relay_test(rig)() and next(samples) > 2, lambda: rig.__setitem__("flow.mode", 1.0))
    result = await rig.run(method="simc")
    assert result["left_alone"] == ["rig.flow.mode", "rig.flow.sp"] and rig["flow.sp"] > 50.1


async def test_a_refused_setpoint_raises_the_alarm_until_it_is_back(rigs):
    rig = rigs(tracking_site())

    async def refuse_setpoint(signal, value, send):
        if signal.endswith(".sp"):
            raise WriteRefusedError("locked")
        await send(signal, value)

    rig.once(in_relay_test(rig), lambda: setattr(rig.port, "on_write", refuse_setpoint))
    await rig.begin(method="simc")
    await until(lambda: rig.gateway.jobs["rig"].alarm)
    assert (rig["flow.mode"], rig["flow.gain"]) == (1, 0.25) and rig["flow.sp"] != 50
    rig.port.on_write = None
    assert "locked" in (await rig.end())["reason"] and rig.held() == rig.original


@pytest.mark.parametrize("mode", ["auto", "manual"])
@pytest.mark.parametrize("scans_before_approval", [0, 1])
async def test_tracking_that_the_site_file_does_not_declare_is_named(rigs, mode, scans_before_approval):
    rig = rigs(tracking_site(declared=False, mode=mode), controller=tracking_site(mode=mode))
    rig.session = await rig.plan(method="simc")
    rig.scan(scans_before_approval)
    await rig.gateway.approve(rig.session, "olga", rig.gateway.record(rig.session).plan_hash)
    result = await rig.end()
    assert "setpoint_tracking = true" in result["reason"] and result["left_alone"] == []
    assert rig.held() == rig.original | ({"rig.flow.sp": rig["flow.pv"]} if mode == "manual" else {})
