"""Changes of settings on blocks that bump, and on those that do not."""

import time
from pathlib import Path

import numpy as np
import pytest

from gateway.app.sites import ports_for
from gateway.errors import RefusedError
from gateway.methods.requests import Findings, Mark, Move, Observe, SetMode, Tune, Unwind
from gateway.methods.simc import moves_of_simc
from gateway.site.loading import parse_site
from gateway.tuning.model import Element, Model
from tests.support.iec_block import IecPort
from tests.support.rig import FLOW, route_to, scripted, until
from tests.support.sites import small_site

LEVEL = Model.of([[Element.from_lags(0.6, [], delay=0.5, integrating=True)]])
OPENPLC = {"preset": "openplc", "auto": 1, "manual": 0}
INTEGRAL = {"bump": "integral"}


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def site(form, noise=0.05, seed=0, watchdog=None, **simulator):
    data = small_site(noise=noise, seed=seed, watchdog=watchdog, max_time=5000.0)
    (unit,) = data["unit"]
    unit["loop"][0]["form"] = {"structure": "ideal"} | form
    unit["simulator"] |= {"kp": [0.5], "ki": [0.1]} | simulator
    unit["guards"]["allow_manual_without_watchdog"] = True
    return data


def try_and_propose(kp=0.7, ki=0.13, model=FLOW, routes=None):
    def method(task):
        route, home = (yield from route_to(task, kp, ki, model)), (yield Mark())
        yield Move(0, "setpoint", 2.0)
        yield Tune(route)
        yield Observe(20)
        yield Unwind(home)
        if routes is not None:
            routes.append(route)
        return Findings((Tune(route, trial=False),))

    return method


def propose(task):
    return Findings((Tune((yield from route_to(task, 0.7, 0.13)), trial=False),))


def on_block(rigs, form, **block):
    rig, port = rigs(site(form)), IecPort(**block)
    rig.gateway.channels["opcua"].port = port
    return rig, port


def recorded(rig):
    seen = []
    rig.port.on_tick = lambda: seen.append((rig["flow.pv"], rig["flow.op"]))
    return seen


def assert_gentle(seen):
    """The setpoint's step of 2 kicks the output by 1 to 1.4. One whole write would move it by 12."""
    pv, op = np.transpose(seen)
    assert np.abs(np.diff(op)).max() < 3.0 and np.abs(pv - 50.0).max() < 6.0


async def accept_and_roll_back(rig):
    assert (await rig.accept())["state"] == "applied"
    await rig.gateway.roll_back(rig.session, "olga")
    assert (await rig.end())["state"] == "rolled_back"


@pytest.mark.parametrize(("integrating", "gain_only"), [(False, False), slow(True, False), slow(True, True)])
async def test_a_declared_block_changes_in_certified_steps(rigs, monkeypatch, integrating, gain_only):
    form, routes = OPENPLC, []
    data, port = site(form), IecPort(integrating=integrating, gain_only=gain_only)
    data["unit"][0]["loop"][0]["action"] = "signed"
    rig = rigs(data)
    rig.gateway.channels["opcua"].port = port
    method = try_and_propose(model=LEVEL if integrating else FLOW, routes=routes)
    result = await rig.run(method=scripted(monkeypatch, method))
    assert result["state"] == "proposed", result["reason"]
    assert any("bumps its output" in each for each in result["plan"]["warnings"])
    await accept_and_roll_back(rig)
    assert_gentle(port.seen)
    assert (port.tags["gain"], port.tags["reset"]) == (0.5, 5.0)
    boxes = [hop.certificate.box for hop in routes[0].hops]
    ends = [np.array([(end.kp.item(), end.ki.item()) for end in (box.low, box.high)]) for box in boxes]
    assert all(any(np.all((low - 1e-9 <= x) & (x <= high + 1e-9)) for low, high in ends) for x in port.settings)


@pytest.mark.parametrize("form", [{}, {"bump": "proportional"}])
@pytest.mark.parametrize(("integrating", "gain_only"), [(False, False), (True, True)])
async def test_an_undeclared_bump_ends_the_session_and_names_the_key(rigs, monkeypatch, form, integrating, gain_only):
    rig, port = on_block(rigs, form, integrating=integrating, gain_only=gain_only)
    result = await rig.run(method=scripted(monkeypatch, try_and_propose(model=LEVEL if integrating else FLOW)))
    assert result["state"] == "aborted" and 'form.bump = "integral"' in result["reason"]
    assert (port.tags["gain"], port.tags["reset"]) == (0.5, 5.0)
    assert_gentle(port.seen)


async def test_accepting_finds_a_bump_that_no_trial_has_shown(rigs, monkeypatch):
    rig, port = on_block(rigs, {})
    await rig.run(method=scripted(monkeypatch, propose))
    result = await rig.accept()
    assert result["state"] == "proposed" and "form.bump" in result["reason"]
    assert (port.tags["gain"], port.tags["reset"]) == (0.5, 5.0)
    assert_gentle(port.seen)


async def test_a_tag_too_coarse_for_small_steps_is_refused(rigs):
    rig, port = on_block(rigs, INTEGRAL, counts=0.1)
    with pytest.raises(
        RefusedError, match=r"smallest change of rig\.flow\.gain, 0\.1 from 0\.5, would bump the output by 8"
    ):
        await rig.plan()
    assert not port.settings


async def test_a_restore_after_a_crash_goes_back_in_steps(rigs, monkeypatch):
    rig = rigs(site(INTEGRAL))
    await rig.crash_after(12, method=scripted(monkeypatch, try_and_propose()))
    rig.start()
    seen = recorded(rig)
    assert (await rig.end())["state"] == "aborted" and rig.held() == rig.original and len(rig.port.writes) >= 12
    assert_gentle(seen)


def openplc_site(watchdog=None):
    data = site(OPENPLC, watchdog=watchdog)
    data["unit"][0]["loop"][0]["action"] = "inverted"
    return data


@pytest.mark.parametrize("writes", [4, None], ids=["between steps", "on the new settings"])
async def test_old_settings_wait_under_an_alarm_while_an_operator_holds_the_loop_in_manual(rigs, monkeypatch, writes):
    rig = rigs(openplc_site())
    rig.once(
        lambda: len(rig.port.writes) == writes or rig["flow.gain"] == -0.7, lambda: rig.__setitem__("flow.mode", 0)
    )
    await rig.begin(method=scripted(monkeypatch, try_and_propose(ki=0.14)))
    await until(lambda: rig.gateway.jobs["rig"].alarm)
    assert "must be in auto" in rig.gateway.jobs["rig"].alarm
    assert (rig["flow.mode"], rig["flow.sp"]) == (0, 50) and rig.port.writes[-1] == ("rig.flow.sp", 50)
    seen, rig["flow.mode"] = recorded(rig), 1
    result = await rig.end()
    assert (result["state"], result["unresolved"]) == ("aborted", []) and rig.held() == pytest.approx(rig.original)
    assert_gentle(seen)


@pytest.mark.parametrize("restoring", [False, True])
async def test_the_watchdog_puts_a_positional_block_back_without_a_bump(rigs, monkeypatch, restoring):
    rig, seen, fired = rigs(openplc_site(watchdog=60)), [], []

    def tick():
        seen.append((rig["flow.pv"], rig["flow.op"]))
        if not fired and len(rig.port.writes) > 8 and (rig["flow.sp"] == 50) == restoring:
            later = time.monotonic() + 61
            with monkeypatch.context() as patch:
                patch.setattr(time, "monotonic", lambda: later)
                fired.append((rig["owner"], len(rig.port.writes)))

    rig.port.on_tick = tick
    result = await rig.run(method=scripted(monkeypatch, try_and_propose()))
    assert fired == [(0, len(rig.port.writes))] and "watchdog" in result["reason"] and result["unresolved"] == []
    assert rig.held() == pytest.approx(rig.original)
    for _ in range(50):
        rig.scan(1)
        tick()
    assert_gentle(seen)


async def test_an_accept_that_goes_in_steps_can_be_stopped(rigs, monkeypatch):
    rig = rigs(site(INTEGRAL))
    await rig.run(method=scripted(monkeypatch, propose))
    rig.once(lambda: len(rig.port.writes) == 3, lambda: rig.gateway.stop(rig.session, "olga"))
    result = await rig.accept()
    assert (result["state"], result["reason"]) == ("proposed", "stopped by olga")
    assert rig.held() == pytest.approx(rig.original)


async def test_a_weighted_setpoint_makes_the_proportional_term_jump(rigs, monkeypatch):
    controller = site({"bump": "proportional"}, b=[0.0])
    found = await rigs(site({}), controller=controller).run(method=scripted(monkeypatch, try_and_propose()))
    assert 'form.bump = "proportional"' in found["reason"]
    rig = rigs(controller)
    seen = recorded(rig)
    result = await rig.run(method="script")
    assert result["state"] == "proposed", result["reason"]
    assert_gentle(seen)


@pytest.mark.parametrize("seed", [0, 1, slow(2), slow(3)])
async def test_a_bumpless_block_is_cleared_in_a_few_samples(rigs, monkeypatch, seed):
    times = []
    for form in ({"bump": "none"}, {}):
        rig = rigs(site(form, noise=0.15, seed=seed, disturbance=[0.5], dt=[0.1 * (1 + seed % 2)]))
        result = await rig.run(method=scripted(monkeypatch, try_and_propose(0.8, 0.4)))
        assert result["state"] == "proposed", result["reason"]
        times.append(result["plant_time"])
    assert times[1] - times[0] < 0.2 * rig.site.units[0].hold


async def test_manual_is_no_way_round_on_a_block_without_bumpless_transfer(rigs, monkeypatch):
    def through_manual(task):
        route = yield from route_to(task, 0.7, 0.2)
        yield SetMode(0, auto=False)
        yield Tune(route)
        yield SetMode(0, auto=True)
        yield Observe(50)

    method, stiff = scripted(monkeypatch, through_manual, moves=moves_of_simc), INTEGRAL | {"bumpless_manual": False}
    with pytest.raises(RefusedError, match="no bumpless transfer"):
        await rigs(site(stiff)).plan(method=method)
    rig = rigs(site({}), controller=site(stiff))
    assert "form.bumpless_manual = false" in (await rig.run(method=method))["reason"] and rig.held() == rig.original
    rig = rigs(site(INTEGRAL))
    seen = recorded(rig)
    assert (await rig.run(method=method))["state"] == "unchanged"
    assert_gentle(seen)


def test_the_preset_adds_nothing_to_a_stored_digest():
    form = parse_site(openplc_site(), Path("site.toml")).units[0].loops[0].form
    assert form.bumps == "integral" and not form.transfers_smoothly
    assert form.model_dump(exclude_defaults=True) == {"preset": "openplc", "structure": "ideal", "time_unit": "s"}


@pytest.mark.slow
@pytest.mark.parametrize("protocol", ["modbus", "opcua"])
async def test_a_whole_session_over_a_socket(rigs, protocol):
    data = site(INTEGRAL, kp=[0.4], ki=[0.2])
    data["unit"][0]["connection"], data["connection"] = protocol, {protocol: data["connection"][protocol]}
    rig = rigs(data)
    async with rig.plant.serve():
        rig.gateway.channels[protocol].port = port = ports_for(rig.site)[protocol]
        seen, read = [], port.read

        async def watching(signals):
            seen.append(rig["flow.pv"])
            return await read(signals)

        port.read = watching
        result = await rig.run()
        assert result["state"] == "proposed", result["reason"]
        await accept_and_roll_back(rig)
        await rig.gateway.close()
    assert np.abs(np.array(seen) - 50.0).max() < 6.0 and rig.held() == pytest.approx(rig.original)
