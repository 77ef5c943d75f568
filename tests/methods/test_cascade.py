"""Sessions on a cascade: what is refused, what moves in which order, and the result on the true plant."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from benchmarks import cascades
from benchmarks.everyday.plant import PI
from benchmarks.everyday.plant import Path as TruePath
from benchmarks.everyday.true_cascade import CascadePlant, TrueCascade
from benchmarks.everyday.verdict import objections
from gateway.app.sites import ports_for
from gateway.engine.planning.inspection import inspect
from gateway.engine.writing.route_check import certified_writes
from gateway.errors import AbortError, InputError, RefusedError
from gateway.monitor.adviser import Adviser
from gateway.monitor.loop import watched_loops
from gateway.site.loading import parse_site
from gateway.tuning.cascade import InnerLoop
from gateway.tuning.model import Element, Model
from gateway.tuning.robust.certificate import certify
from gateway.tuning.route import Enclosure, Hop, Route
from gateway.tuning.settings import Box, Settings
from gateway.web.wording.plan import what_moves
from tests.support.cascades import CASCADE, cascade_site
from tests.support.sites import UNIT
from tests.support.web import Web

AUTO, MANUAL = 1, 0
TRUE = TrueCascade(
    CascadePlant((TruePath(1.0, (8.0, 1.0), 2.0), TruePath(2.0, (1.0, 0.2), 0.3, pv=1, op=1)), 0.1, (0.01, 0.01))
)


def heater(**keys):
    """`TRUE`, with six tags a loop. The inner loop, `flow`, comes first."""
    data = cascade_site(**{"budget": 4, "seed": 1} | keys)
    unit = data["unit"][0]
    unit["hold"], unit["guards"]["allow_manual_without_watchdog"] = 40.0, True
    unit["loop"][0]["hold"] = 6.0
    for loop, element, path in zip(unit["loop"], unit["simulator"]["element"], TRUE.plant.paths[::-1], strict=True):
        element |= {"lags": list(path.lags), "delay": path.delay}
        del loop["load_step"], loop["tags"]["load"], loop["tags"]["weight"]
    unit["simulator"]["disturbance"] = [0.2, 0.1]
    return data


def true_figures(settings, per_output=1.0):
    return TRUE.figures(PI(*(each[::-1] * [per_output, 1.0] for each in PI.from_result(settings))))


def tuning_and_modes(rig):
    return {signal: value for signal, value in rig.held().items() if signal != f"{UNIT}.flow.sp"}


async def tune_accept_and_roll_back(rig, per_output=1.0):
    original, result = tuning_and_modes(rig), await rig.run()
    assert result["state"] == "proposed", result["reason"]
    assert tuning_and_modes(rig) == pytest.approx(original)
    before, after = (true_figures(result[key], per_output) for key in ("baseline", "proposal"))
    assert not objections(after, before) and np.all(after.load < 0.7 * before.load)
    # The outer loop's old figures are those over the old inner loop, which the session never tested it on.
    outer = result["prediction"]["loops"][1]
    assert outer["ms"]["before"]["value"] == pytest.approx(before.ms[0], rel=0.05)
    assert outer["setpoint_error"]["value"] == pytest.approx(after.setpoint[0] / before.setpoint[0], rel=0.15)
    assert result["prediction"]["loops"][0]["noise"]["after"]["value"] == pytest.approx(after.noise[1] / 100, rel=0.3)
    assert [trial["loop"] for trial in result["trials"]] == [0, 0, 1, 1]
    assert [change["signal"].split(".")[1] for change in result["changes"]] == ["flow", "flow", "heat", "heat"]
    assert (await rig.accept())["state"] == "applied"
    assert [rig["flow.gain"], rig["heat.gain"]] == pytest.approx(np.diag(result["proposal"]["kp"]))
    await rig.gateway.roll_back(rig.session, "olga")
    assert (await rig.end())["state"] == "rolled_back" and tuning_and_modes(rig) == pytest.approx(original)
    return result


async def test_one_session_tunes_both_loops_and_closes_without_a_bump(rigs):
    rig = rigs(heater(scaled=True))
    result = await tune_accept_and_roll_back(rig, per_output=2.0)
    modes = [(signal.split(".")[1], value) for signal, value in rig.port.writes if signal.endswith(".mode")]
    assert modes == [("heat", MANUAL), ("flow", AUTO), ("flow", CASCADE), ("heat", AUTO)]
    trace = rig.store.traces.load(rig.session, 0.1, 2, 0, None)
    held = np.flatnonzero(trace.auto[:, 1] == 0)
    assert len(held) * 0.1 <= result["plan"]["opening"]["longest_time"]
    swings = trace.sp[held, 0] - 2 * trace.op[held, 1]
    assert (swings.min(), swings.max()) == pytest.approx((-1, 1), abs=0.05)
    assert np.ptp(trace.sp[held[-1] - 1 : held[-1] + 3, 0]) < 0.1
    client = Web(rig).by_token("engineer")
    for page in ("", "/report"):
        text = (await client.get(f"/sessions/{rig.session}{page}")).text
        assert "confirmation, flow" in text and 'id="response-pv-0"' in text and 'id="response-pv-1"' in text


@pytest.mark.slow
@pytest.mark.parametrize("protocol", ["opcua", "modbus"])
async def test_a_whole_session_over_a_socket(rigs, protocol):
    data = heater(protocol=protocol, back_initialisation=True, initialising=True, watchdog=60.0)
    data["connection"] = {protocol: data["connection"][protocol]}
    rig = rigs(data)
    async with rig.plant.serve():
        rig.gateway.channels[protocol].port = ports_for(rig.site)[protocol]
        try:
            await tune_accept_and_roll_back(rig)
        finally:
            await rig.gateway.close()


@pytest.mark.slow
def test_both_loops_of_a_wandering_temperature_over_flow_cascade_end_good():
    score = cascades.run_session(1)
    assert score.good and score.sound, score.line


@pytest.mark.slow
async def test_a_held_outer_loop_that_drifts_is_closed_early_and_tuned_alone(rigs):
    data = heater()
    data["unit"][0]["loop"][1] |= {"pv_limits": [44.0, 56.0], "setpoint_step": 1.0}
    data["unit"][0]["loop"][0]["hold"] = 20.0
    rig = rigs(data)
    rig.once(
        lambda: rig["flow.mode"] == AUTO, lambda: rig.plant.inject(UNIT, "load_upset", signal="heat.op", value=4.0)
    )
    result = await rig.run()
    assert any("flow keeps its settings: heat drifted" in note for note in result["notes"]), result
    assert result["state"] == "proposed", result["reason"]
    assert {change["signal"].split(".")[1] for change in result["changes"]} == {"heat"}
    assert (await Web(rig).by_token("engineer").get(f"/sessions/{rig.session}/report")).status_code == 200


async def test_the_plan_says_how_long_the_outer_loop_is_held(rigs):
    rig = rigs(heater())
    plan = rig.gateway.record(await rig.plan()).plan
    words = " ".join([*what_moves(plan), *plan.warnings])
    assert "heat goes to manual, and flow from cascade to auto. Nothing controls heat for about 30 s" in words
    assert "flow: the setpoint swings by at most ±1 about where heat left it" in words
    assert "it stays open, with heat in manual" in words


async def test_what_cannot_be_tuned_is_refused_before_anything_moves(rigs):
    rig = rigs(heater())
    for options, cause in (({"method": "bo"}, "bo cannot tune a cascade"), ({"budget": 3}, "budget of at least 4")):
        with pytest.raises(InputError, match=cause):
            await rig.plan(**options)
    rig["heat.mode"] = MANUAL
    rig.scan(1)
    with pytest.raises(RefusedError, match="heat is in manual; put it in auto"):
        await rig.plan()
    data = heater()
    data["unit"][0]["guards"]["allow_manual_without_watchdog"] = False
    with pytest.raises(RefusedError, match="takes heat to manual, and the unit has no watchdog"):
        await rigs(data).plan()
    data["unit"][0]["loop"][1]["hold"] = 50.0
    with pytest.raises(InputError, match="only a cascade's inner loop has a hold of its own"):
        parse_site(data, Path("site.toml"))


async def test_check_and_the_monitor_take_cascade_mode_as_closed(rigs):
    unit_io = rigs(heater()).gateway.units[UNIT]
    seen = await inspect(unit_io)
    assert [loop["mode"] for loop in seen["loops"]] == ["cascade", "auto"] and not seen["problems"]
    watched = watched_loops(Adviser(unit_io))[0]
    watched.take([50.0, 50.0, 40.0, CASCADE], held=False)
    assert watched.latest.auto == 1
    alone = heater()
    del alone["unit"][0]["loop"][1]["feeds"], alone["unit"][0]["loop"][0]["hold"]
    seen = await inspect(rigs(alone, controller=heater()).gateway.units[UNIT])
    assert seen["problems"] == ['flow is in cascade: add its outer loop to the unit, with feeds = "flow"']


async def test_the_engine_wants_a_certificate_for_each_state_of_the_closed_cascade(rigs):
    unit_io = rigs(heater()).gateway.units[UNIT]
    old = unit_io.settings(await unit_io.snapshot())
    blocks, model = unit_io.blocks(), Model.of([[Element.from_lags(1.0, [8.0], delay=1.0)]])

    def route(loop, **keys):
        new = blocks.snap(old.slowed([loop], 1.2))
        box = certify(model, Box.around(old.of_loops([loop]), new.of_loops([loop])), 0.4)
        return Route((Hop(new, box),), box, (loop,), **keys)

    def check(route, outer_closed=True):
        return certified_writes(route, blocks, old, (True, outer_closed), 0.4, unit_io.unit.cascades)

    states = [old, *(write.result for write in check(route(0), outer_closed=False))]
    every = [Enclosure(each.of_loops([0]), certify(model, Box.around(old.of_loops([1])), 0.1)) for each in states]
    assert len(check(route(0, enclosures=tuple(every)))) == 2
    for k in range(3):
        with pytest.raises(AbortError, match="not certified with the outer loop closed"):
            check(route(0, enclosures=(*every[:k], *every[k + 1 :])))
    assert len(check(route(1, inner_settings=old.of_loops([0])))) == 2
    with pytest.raises(AbortError, match="certified on other inner settings"):
        check(route(1, inner_settings=states[-1].of_loops([0])))


@pytest.mark.parametrize("old", [{"ki": 0.02}, {"ki": 0.05, "b": 0.0}, {"ki": 0.05, "kd": 0.1, "tf": 0.5}, {"ki": 0.0}])
def test_the_outer_plant_on_other_inner_settings_matches_the_sampled_loop(old):
    plant, s = Element.from_lags(2.0, [3.0, 0.8], delay=1.5), 1j * np.geomspace(1e-3, 0.3, 30)
    old, new = Settings.of([0.1], dt=0.5, **old), Settings.of([0.4], 0.12, 0.5)

    def closed(settings):
        response = Model.of([[plant]]).sampled_response(s, 0.5)[:, 0, 0]
        forward = replace(settings, kp=settings.kp * settings.b, kd=new.kd)
        return forward.response(s)[:, 0, 0] * response / (1 + settings.response(s)[:, 0, 0] * response)

    identified = Model.of([[Element.from_lags(0.1, [40.0], delay=20.0, integrating=True)]])
    found = InnerLoop(plant, old, new).outer_plant(identified, old)
    assert found.elements[0][0].integrating
    assert (found.response(s) / identified.response(s))[:, 0, 0] == pytest.approx(closed(old) / closed(new), rel=0.02)
