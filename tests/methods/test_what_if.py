import asyncio
import shutil

import numpy as np
import pytest

from gateway.cli.what_if_options import requested_test
from gateway.engine.running.workers import InlineWorker
from gateway.errors import InputError, RefusedError
from gateway.methods.what_if.agreement import drift_of
from gateway.methods.what_if.question import Question
from gateway.tuning.aim import STYLES
from gateway.tuning.experiment import Experiment
from gateway.tuning.model import Element, Model
from gateway.tuning.robust.margins import disk_margin
from gateway.tuning.settings import Settings
from gateway.tuning.simulation import OperatingPoint, Simulation
from tests.support.rig import FLOW, Rig, until
from tests.support.sites import small_site
from tests.support.web import Web

TYPED = {"flow.gain": 0.7, "flow.reset": 2.2}


def site(gain=2.0, delay=0.5, **loop):
    data = small_site(budget=3)
    data["connection"]["opcua"]["url"] = "opc.tcp://127.0.0.1:4840"
    data["unit"][0]["loop"][0] |= {"form": {"structure": "ideal", "bump": "none"}} | loop
    data["unit"][0]["simulator"]["element"][0] |= {"gain": gain, "delay": delay}
    return data


@pytest.fixture(scope="module")
def tuned(tmp_path_factory):
    """A state folder whose session 1 has a model."""

    async def tune(state):
        rig = Rig(site(), state)
        assert (await rig.run())["state"] == "proposed"
        await rig.close()
        return state

    return asyncio.run(tune(tmp_path_factory.mktemp("tuned") / "state"))


@pytest.fixture
async def open_rig(tuned, tmp_path):
    rigs = []

    def opened(data=None, **options):
        rigs.append(Rig(data or site(), shutil.copytree(tuned, tmp_path / "state"), **options))
        return rigs[-1]

    yield opened
    for rig in rigs:
        await rig.close()


async def explore(rig, **question):
    return await rig.gateway.what_if.explore(rig.gateway.record(1), "vera", Question(**question))


async def test_typed_settings_are_predicted_as_the_true_plant_would_run_them(open_rig):
    rig = open_rig()
    found = await explore(rig, settings=TYPED)
    settings = found.settings.settings()
    assert (settings.kp.item(), settings.ki.item()) == pytest.approx((0.7, 0.7 / 2.2))
    assert found.margin == pytest.approx(disk_margin(FLOW, settings), rel=0.05) and not found.obstacle
    assert found.after[0].setpoint_pv[-1] == pytest.approx(2.0, rel=0.02)
    assert found.after[0].load_op[-1] == pytest.approx(-1.0, rel=0.02)
    assert max(found.after[0].load_pv) < 0.8 * max(found.before[0].load_pv) and rig.port.writes == []


async def test_a_style_gives_its_peak_sensitivity_and_the_speed_scales_the_gain(open_rig):
    rig = open_rig()
    for name in ("gentle", "balanced"):
        found = await explore(rig, style=name)
        assert found.prediction.loops[0].ms.after.value == pytest.approx(STYLES[name].ms, abs=0.03)
    assert not (await explore(rig, style="tight")).obstacle
    proposed, half = [(await explore(rig, speed=speed)).settings for speed in (1.0, 0.5)]
    assert proposed == rig.gateway.record(1).result.proposal
    assert half.kp[0][0] == pytest.approx(proposed.kp[0][0] / 2, rel=0.01)


async def test_a_test_writes_just_the_chosen_settings_and_can_be_accepted_and_rolled_back(open_rig):
    rig = open_rig()
    done = await rig.run(test={"session": 1, "settings": TYPED})
    assert done["state"] == "proposed" and rig.held() == rig.original, done["reason"]
    assert done["proposal"] == done["plan"]["tested"]["settings"]
    assert 1 > done["trials"][-1]["cost"] == pytest.approx(done["trials"][-1]["expected_cost"], rel=0.05)
    assert done["plant_time"] < 0.7 * rig.gateway.describe(1).plant_time and "Warning" not in str(done["notes"])
    ranges = {each["signal"]: (each["low"], each["high"]) for each in done["plan"]["writes"]}
    assert ranges["rig.flow.gain"] == pytest.approx((0.25, 0.7)) and "rig.flow.derivative" not in ranges
    await rig.accept()
    assert [rig[name] for name in TYPED] == pytest.approx(list(TYPED.values()))
    await rig.gateway.roll_back(rig.session, "olga")
    assert (await rig.end())["state"] == "rolled_back" and rig.held() == rig.original


async def test_worse_settings_are_proposed_with_a_warning(open_rig):
    done = await open_rig().run(test={"session": 1, "settings": {"flow.gain": 0.1, "flow.reset": 3.0}})
    notes = " ".join(done["notes"])
    assert done["state"] == "proposed" and "measured worse" in notes and "break a limit" in notes


@pytest.mark.parametrize(("change", "words"), [({"gain": 4.0}, "the gain of flow"), ({"delay": 1.2}, "flow lags")])
async def test_a_changed_plant_never_gets_the_settings(open_rig, change, words):
    rig = open_rig(site(**change))
    done = await rig.run(test={"session": 1, "settings": TYPED})
    assert done["state"] == "unchanged" and f"no longer agrees with the stored model: {words}" in done["reason"]
    assert {signal for signal, _ in rig.port.writes} == {"rig.flow.sp", "rig.flow.load"}


@pytest.mark.parametrize(
    ("settings", "error", "words"),
    [
        ({"flow.gain": 6.0}, RefusedError, "unstable on the model"),
        ({"flow.gain": 2.6}, RefusedError, "cannot be certified: their disk margin is"),
        ({"flow.gain": 0.25, "flow.reset": 0.25 / 0.12, "flow.weight": 1.0}, RefusedError, "running already"),
        ({"flow.gain": 100.0}, InputError, "outside its kp_range"),
        ({"flow.gain": -1.0}, InputError, "settings: "),
        ({"flow.gian": 1.0}, InputError, "'flow.gian' is not one of flow.gain, flow.reset"),
    ],
)
async def test_settings_that_cannot_be_tested_are_refused_with_the_reason(open_rig, settings, error, words):
    rig = open_rig()
    with pytest.raises(error, match=words):
        await rig.plan(test={"session": 1, "settings": settings})
    assert len(rig.store.sessions.find()) == 1


async def test_a_model_serves_only_the_same_tags_and_a_session_needs_one(open_rig):
    rig = open_rig(site(form={"structure": "ideal", "proportional": "band", "bump": "none"}))
    with pytest.raises(RefusedError, match="is not of rig as it is now: the form of flow"):
        await explore(rig)
    with pytest.raises(RefusedError, match="session 2 has no stored model"):
        await rig.plan(test={"session": await rig.plan()})


async def test_a_model_that_changed_after_planning_is_not_used(open_rig):
    rig = open_rig()
    session, evidence = await rig.plan(test={"session": 1}), rig.store.sessions.document(1, "evidence")
    rig.store.sessions.save_document(1, "evidence", evidence | {"model_errors": [0.0]})
    await rig.gateway.approve(session, "olga", rig.gateway.record(session).plan_hash)
    await rig.gateway.finished(session)
    assert "has changed since this test was planned" in rig.gateway.describe(session).reason and not rig.port.writes


async def test_a_viewer_explores_one_question_at_a_time_and_cannot_plan(open_rig):
    waiting = []

    class SlowWorker(InlineWorker):
        def submit(self, call):
            waiting.append((call, asyncio.get_running_loop().create_future()))
            return waiting[-1][1]

    async with Web(open_rig(workers=SlowWorker)).by_cookie("viewer") as viewer:
        first = asyncio.create_task(viewer.post("/api/v1/sessions/1/what-if", json={"speed": 0.5}))
        await until(lambda: waiting)
        for prefix in ("/api/v1", ""):
            assert (await viewer.post(f"{prefix}/sessions/1/what-if", json={})).status_code == 429
        ((call, answer),) = waiting
        answer.set_result(call())
        assert (await first).json()["prediction"]["loops"][0]["ms"]["after"]["value"] > 1
        assert "An engineer must plan a test" in (await viewer.get("/sessions/1/what-if")).text
        assert (await viewer.post("/api/v1/sessions", json={"unit": "rig", "test": {"session": 1}})).status_code == 403


def test_the_commands_options_make_a_request_or_name_the_fault():
    asked = requested_test(7, "gentle", None, ["a=b.gain = 1e-1"])["test"]
    assert asked == {"session": 7, "style": "gentle", "speed": 1.0, "settings": {"a=b.gain": 0.1}}
    for session, typed in ((7, ["flow.gain=0,5"]), (7, ["0.5"]), (7, ["a=1", "a=2"]), (7, ["a=nan"]), (None, ["a=1"])):
        with pytest.raises(InputError, match="--set"):
            requested_test(session, None, None, typed)


@pytest.mark.parametrize("gain", [1.0, 0.5, 1.6])
def test_a_model_with_next_to_no_delay_is_judged_by_its_gain(gain):
    def plant(gain, delay):
        return Model.of([[Element.from_lags(gain, [2.0], delay=delay)]])

    settings, moves = Settings.of([2.0], [1.0], 0.1), np.repeat([0.0, 1, 0, 1, 0, 1], 25)[:, None]
    simulation = Simulation(plant(gain, 0.0), Experiment((), 0.0), OperatingPoint.unlimited(1), 0.1)
    drift = drift_of(plant(1.0, 1e-3), simulation.driven(settings, moves, 0 * moves), settings, np.ones(1))
    assert drift.values.ravel() == pytest.approx([np.log(gain), 0.0], abs=0.02) and drift.agrees == (gain == 1)
