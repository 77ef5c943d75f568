import copy
import tomllib
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from gateway.errors import InputError
from gateway.tuning.model import Element, Model
from gateway.tuning.robust.margins import disk_margin
from gateway.tuning.settings import Settings
from plants_sim.errors import SetupError
from plants_sim.plants.base import PlantSetup
from plants_sim.plants.cstr import DimensionlessCstr
from tests.support.sites import small_site

REST = np.array([0.85603, 0.88597])


def site(name="cstr-adapt", **options):
    data = tomllib.loads((Path(__file__).parents[2] / "config" / f"{name}.toml").read_text(encoding="utf-8"))
    data["unit"][0]["method"]["adapt"] |= options
    return data


def after_feed_step(settings, samples=100):
    """The reactor's relative deviations, from equations and a PI law that share no code with the product."""

    def rates(_, x, u):
        reaction = 0.072 * x[0] * np.exp(x[1] / (1 + x[1] / 20))
        return [u[0] * (1.1 - x[0]) - reaction, 8 * reaction - (u[0] + 0.3) * x[1] + 0.3 * u[1]]

    x, integral, path = REST, np.array([1.0, 0.0]), []
    for _ in range(samples):
        integral = integral + settings["ki"] @ (REST - x)
        u = np.clip(integral + settings["kp"] @ (REST - x), [0, -2], 2)
        x = solve_ivp(rates, (0, 1), x, args=(u,), rtol=1e-6).y[:, -1]
        path.append(x / REST - 1)
    return np.abs(path)


async def run(rig, **options):
    """The result, the adaptation's evidence and the trace."""
    unit = rig.site.units[0]
    result = await rig.run(unit=unit.name, **options)
    evidence = rig.store.sessions.document(rig.session, "evidence")
    return result, evidence and evidence["adaptation"], rig.store.traces.load(rig.session, unit.sample, len(unit.loops))


@pytest.mark.parametrize("name", ["cstr-adapt", "cstr-adapt-mismatch"])
async def test_the_cycling_reactor_comes_to_settle(rigs, name):
    rig = rigs(site(name))
    result, adaptation, trace = await run(rig)
    assert result["outcome"] == "proposed" and rig.held() == rig.original
    assert after_feed_step(result["baseline"])[-20:].max() > 0.5
    assert after_feed_step(result["proposal"])[50:].max() < 0.01
    deviation = np.abs(trace.pv / REST - 1)
    assert deviation.max() > 0.1 and deviation[70:].max() < 0.01
    assert any("trust_form" in line for line in result["plan"]["words"])
    assert ("cannot be certified" in result["notes"][0]) == (name == "cstr-adapt")

    ran = [trial["settings"] for trial in result["trials"]]
    assert ran == [result["baseline"], *(change["settings"] for change in adaptation["changes"])]
    assert len(ran) > 2 and ran[-1] == result["proposal"]
    model = rig.site.units[0].model.model(["concentration", "temperature"])
    assert all(disk_margin(model, Settings.from_json(each)) >= 0.4 for each in ran[1:])
    await rig.accept()
    assert rig.gateway.units["reactor"].settings(rig.held()) == Settings.from_json(result["proposal"])


async def test_a_cycle_that_grows_before_the_window_still_ends_the_session(rigs):
    data = site()
    data["unit"][0]["simulator"]["options"]["feed_step_at"] = 5.0
    rig = rigs(data)
    result, _, _ = await run(rig)
    assert (result["outcome"], rig.port.writes) == ("aborted", []) and "oscillation is growing" in result["reason"]


async def test_changes_keep_to_the_window_the_write_interval_and_the_box(rigs):
    data = site(window=18.0, write_interval=3.0, max_change=0.1)
    data["unit"][0]["loop"][0]["kp_range"] = [4.0, 5.0]
    _, adaptation, _ = await run(rigs(data))
    samples = [change["sample"] for change in adaptation["changes"]]
    gains = np.array([np.diag(change["settings"]["kp"]) for change in adaptation["changes"]])
    assert len(samples) == 3 and np.diff(samples).min() >= 3 and samples[-1] < 30 + 18
    assert np.all((gains[:, 0] >= 4) & (gains[:, 0] <= 5)) and np.abs(gains[1:] / gains[:-1] - 1).max() < 0.1001


async def test_nothing_is_written_while_nothing_happens(rigs):
    rig = rigs(site(window=5.0))
    result, adaptation, _ = await run(rig)
    assert (result["outcome"], adaptation["triggers"], rig.port.writes) == ("unchanged", [], [])


async def test_advisory_mode_writes_nothing_and_says_what_it_would_have_set(rigs):
    rig = rigs(site(advisory=True, window=14.0))
    result, adaptation, _ = await run(rig)
    assert rig.gateway.record(rig.session).plan.to_json()["writes"] == [] and rig.events("write_intent") == []
    assert result["outcome"] == "unchanged" and [each["settings"] for each in result["trials"]] == [result["baseline"]]
    assert adaptation["changes"] and "would have set concentration to kp" in result["reason"]


async def test_a_tripped_guard_ends_the_adaptation_with_no_proposal(rigs):
    data = site("integrator-adapt")
    data["unit"][0]["model"] = {"element": data["unit"][0]["simulator"]["element"]}
    data["unit"][0]["simulator"] |= {"kp": [6.0], "ki": [0.3]}
    data["unit"][0]["loop"][0]["pv_limits"] = [-2.0, 0.6]
    rig = rigs(data)
    result, _, _ = await run(rig)
    assert "outside its limits" in result["trials"][-1]["tripped"]
    assert result["outcome"] == "unchanged" and rig.held() == rig.original


@pytest.mark.parametrize(("name", "reason"), [("cstr-adapt", "oscillation"), ("integrator-adapt", "but acts as")])
@pytest.mark.parametrize(
    ("form", "action"),
    [
        ({"time_unit": "min"}, "reverse"),
        ({"time_unit": "ms"}, "reverse"),
        ({"proportional": "gain"}, "reverse"),
        ({}, "direct"),
    ],
)
async def test_with_a_supplied_model_a_wrong_form_still_gets_no_gain_written(rigs, name, reason, form, action):
    true = site(name, trust_form=False)
    true["unit"][0].setdefault("model", {"element": true["unit"][0]["simulator"].get("element")})
    for loop in true["unit"][0]["loop"]:
        loop |= {"form": {"structure": "ideal", "proportional": "band", "time_unit": "s"}, "action": "reverse"}
    told = copy.deepcopy(true)
    for loop in told["unit"][0]["loop"]:
        loop |= {"form": loop["form"] | form, "action": action}
    rig = rigs(told, controller=true)
    result, _, _ = await run(rig)
    assert reason in result["reason"]
    assert not [signal for signal, _ in rig.port.writes if signal.endswith((".gain", ".reset"))]


async def test_a_loop_that_never_shows_its_form_keeps_its_gains_while_the_other_adapts(rigs):
    data = small_site(2, method="adapt")
    unit = data["unit"][0]
    unit["model"] = {"element": unit["simulator"]["element"][:2]}
    unit["simulator"] |= unit["model"]
    unit["loop"][1] |= {"setpoint_step": 0.0, "load_step": 0.0}
    rig = rigs(data)
    result, _, _ = await run(rig)
    assert {signal.split(".")[1] for signal, _ in rig.port.writes if signal.endswith(".gain")} == {"flow"}
    assert "Not adapted, since too little moved to check the site file's form: heat." in result["notes"]


async def test_the_integrator_is_identified_and_then_adapted(rigs):
    rig = rigs(site("integrator-adapt"))
    result, adaptation, _ = await run(rig)
    plant = Model.of([[Element.from_lags(0.05, delay=3.0, integrating=True)]])
    assert result["outcome"] == "proposed" and rig.held() == rig.original
    assert {each["kind"] for each in adaptation["triggers"]} == {"servo", "load"}
    assert disk_margin(plant, Settings.from_json(result["proposal"])) > 0.4


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"advisory": True}, "needs a .unit.model"),
        ({"threshold": {"flow": 1.0}}, "'flow' is not one of the loops"),
        ({"window": 20.0}, "ends before the last test step"),
    ],
)
async def test_options_that_cannot_work_are_refused_when_planning(rigs, options, complaint):
    with pytest.raises(InputError, match=complaint):
        await rigs(site("integrator-adapt", **options)).plan("tank")


def test_the_reactor_rests_at_the_papers_point_until_its_feed_steps():
    plant = DimensionlessCstr(PlantSetup(2, 1.0, "dimensionless", {"feed_step": 0.1, "feed_step_at": 5.0}))
    assert plant.advance(plant.rest_op, 5) == pytest.approx([0.856, 0.8859], abs=1e-4)
    assert plant.advance(plant.rest_op, 1)[0] > 0.9
    with pytest.raises(SetupError, match="feed_step_at"):
        DimensionlessCstr(PlantSetup(2, 1.0, "dimensionless", {"feed_step_at": "soon"}))
