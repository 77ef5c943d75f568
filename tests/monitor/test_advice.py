import asyncio
import copy

import pytest

from benchmarks.everyday.plant import PI, Path, Plant
from benchmarks.everyday.response import ClosedLoop
from gateway.methods.observe.stretches import MOST_ROWS, MOST_STRETCHES, Stretches
from gateway.tuning.health.assessment import Health
from tests.support.operators import operate, show_monitor, watched_site
from tests.support.web import Web

TRUTH = ClosedLoop(Plant((Path(2.0, (2.0,), 0.5),), 0.1, (0.01,)))


def feed(stretches, *setpoints, samples=300):
    for _ in range(samples):
        stretches.add([value for setpoint in setpoints for value in (setpoint, 1.0, 2.0)])


def test_a_stretch_runs_from_before_a_change_until_a_hold_after_and_calm_is_not_kept():
    stretches = Stretches(1.0, 1.0, 100.0, [3.0])
    for setpoint in (50.0, 50.01, 53.0):
        feed(stretches, setpoint, samples=5000)
    (stretch,) = stretches.kept
    assert stretch.moves == (1,) and stretch.trace().sp[:, 0].round().tolist() == [50.0] * 20 + [53.0] * 101


@pytest.mark.parametrize("hold", [10.0, 100.0, 3000.0])
def test_memory_is_bounded_and_a_busy_loop_crowds_out_no_other(hold):
    stretches, samples = Stretches(1.0, 1.0, hold, [1.0, 1.0]), round(1.5 * hold + 70)
    for second in (0.0, 1.0):
        feed(stretches, 0.0, second, samples=samples)
    for k in range(40):
        feed(stretches, k % 2, 1.0, samples=samples)
    assert len(stretches.kept) <= 2 * MOST_STRETCHES and sum(len(each.rows) for each in stretches.kept) <= MOST_ROWS
    assert stretches.moves(stretches.kept)[1] == 1


def test_a_missed_sample_is_bridged():
    stretches = Stretches(1.0, 1.0, 100.0, [3.0])
    feed(stretches, 50.0)
    feed(stretches, 53.0, samples=10)
    stretches.miss(2)
    feed(stretches, 53.0, samples=89)
    assert len(stretches.kept[0].rows) == 121


def test_a_change_across_a_gap_or_just_before_one_does_not_count():
    stretches = Stretches(1.0, 1.0, 100.0, [3.0])
    feed(stretches, 50.0)
    feed(stretches, 53.0, samples=10)
    stretches.miss(10**9)
    feed(stretches, 56.0)
    assert not stretches.so_far()


async def test_advice_appears_in_the_blocks_form_is_sound_and_goes_when_the_settings_change(rigs):
    rig = rigs(watched_site(paced=False))
    monitor, client = rig.gateway.monitor, Web(rig).by_token("viewer")

    async def advice():
        await monitor.learn()
        return (await client.get("/api/v1/health")).json()["loops"][0]["advice"]

    operate(rig, 2)
    assert (await advice())["words"].endswith("at least 1 more of flow.")
    assert "at least 1 more of flow" in (await client.get("/health")).text
    operate(rig, 3)
    found = await advice()
    assert (found["status"], found["basis"], found["moves"]) == ("suggested", "predicted", [5])
    before, after = (TRUTH.figures(PI.from_result(found[key])) for key in ("running", "settings"))
    assert after.ms[0] < 2 and after.load[0] < 0.5 * before.load[0]
    assert found["prediction"]["loops"][0]["load_error"]["value"] == pytest.approx(after.load[0] / before.load[0], 0.1)
    band = next(each for each in found["entries"] if each["role"] == "gain")
    assert (band["old"], band["new"]) == pytest.approx((400, 100 / found["settings"]["kp"][0][0]))
    page = (await client.get("/health")).text
    assert "Predicted, not measured" in page and "Proportional band" in page and f"{band['new']:.4g} %" in page

    rig.gateway.units["rig"].health[0] = Health(verdict="sticky")
    assert (held := await advice())["status"] == "withheld" and not held["settings"] and not held["entries"]

    rig["flow.gain"] = 300.0
    following = asyncio.create_task(monitor.run())
    async with asyncio.timeout(20):
        while (await advice())["status"] != "learning":  # noqa: ASYNC110
            await asyncio.sleep(0.01)
    following.cancel()
    assert (await advice())["moves"] == [0] and not rig.plant.writes


async def test_advice_that_was_computed_for_earlier_settings_is_thrown_away(rigs):
    rig = rigs(watched_site(paced=False))
    adviser = rig.gateway.monitor.advisers["rig"]
    operate(rig, 3)

    async def overtaken(*_):
        rig["flow.gain"] = 300.0
        adviser.note_settings(adviser.unit_io.settings(await adviser.unit_io.snapshot()))
        return "stale"

    await adviser.learn(overtaken)
    assert adviser.advice.status == "learning" and adviser.advice.moves == (0,)


async def test_a_wrong_form_in_the_site_file_gives_no_numbers(rigs):
    truth = watched_site(paced=False)
    told = copy.deepcopy(truth)
    told["unit"][0]["loop"][0]["form"]["time_unit"] = "min"
    rig = rigs(told, controller=truth)
    operate(rig, 3)
    await rig.gateway.monitor.learn()
    advice = rig.gateway.monitor.advisers["rig"].advice
    assert advice.status == "withheld" and "form.time_unit" in advice.words


async def test_changes_in_manual_teach_nothing(rigs):
    rig = rigs(watched_site(paced=False))
    show_monitor(rig, 10)
    rig["flow.mode"] = rig.gateway.units["rig"].mode_code(0, auto=False)
    operate(rig, 3)
    assert rig.gateway.monitor.advisers["rig"].advice.moves == (0,)
