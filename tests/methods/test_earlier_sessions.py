"""An unfinished guided session leaves its data to the next one."""

import pytest

from gateway.engine.planning.earlier import earlier_sessions
from gateway.site.loading import parse_site
from gateway.tuning.model import Model
from tests.support.rig import Rig
from tests.support.sites import UNIT, small_site

HOLD = 150
"""Samples."""


@pytest.fixture
async def rig(tmp_path):
    made = Rig(small_site(), tmp_path)
    yield made
    await made.close()


async def cut_short(rig, samples, action=None):
    end = rig.port.ticks + samples
    rig.once(lambda: rig.port.ticks >= end, action or (lambda: rig.gateway.stop(rig.session, "olga")))
    result = await rig.run()
    assert result["outcome"] == "aborted"
    rig.scan(5 * HOLD)
    return result


async def restart(rig, site=None):
    await rig.close()
    rig.site = parse_site(site, rig.state / "rig.toml") if site else rig.site
    rig.start()


async def next_plan(rig, **options):
    return rig.gateway.record(await rig.plan(**options)).plan


def first_test(result):
    start, stop = result["trials"][0]["samples"]
    return stop - start


async def test_a_stopped_session_goes_on_after_a_restart_and_still_confirms(rig):
    first = await cut_short(rig, 5 * HOLD - 100)
    await restart(rig)
    result = await rig.run()
    assert result["plan"]["builds_on"] == [first["id"]]
    assert "builds on the data of session 1" in result["plan"]["warnings"][-1]
    assert "A short test agreed" in result["notes"][0]
    assert first_test(result) < 0.6 * HOLD
    assert result["outcome"] == "proposed"
    assert [each["purpose"] for each in result["trials"]] == ["baseline", "confirmation"]
    assert result["trials"][-1]["settings"] == result["proposal"]
    assert (await next_plan(rig)).builds_on == []


async def test_data_of_a_plant_whose_gain_has_doubled_is_set_aside_for_good(rig):
    await cut_short(rig, 2 * HOLD)
    rig.plant.inject(UNIT, "gain_change", signal="flow.op", value=2.0)
    second = await cut_short(rig, 3 * HOLD)
    assert second["notes"] == ["The data of session 1 was set aside: flow no longer responds as it did then."]
    assert first_test(second) >= 2 * HOLD
    result = await rig.run()
    assert result["plan"]["builds_on"] == [second["id"]]
    model = rig.store.sessions.document(result["id"], "evidence")["model"]
    assert Model.from_json(model).elements[0][0].gain == pytest.approx(4.0, rel=0.05)


async def test_a_session_that_runs_out_of_time_leaves_its_data(tmp_path):
    rig = Rig(small_site(max_time=50.0), tmp_path)
    first = await rig.run()
    assert first["outcome"] == "unchanged"
    assert "max_time" in first["reason"]
    assert (await rig.run())["outcome"] == "proposed"
    await rig.close()


async def test_the_stretch_before_a_takeover_is_dropped(rig):
    first = await cut_short(rig, 2 * HOLD, lambda: rig.plant.write(f"{UNIT}.flow.gain", 0.3))
    (kept,) = earlier_sessions(rig.store, (await next_plan(rig)).builds_on, 15.0)
    assert HOLD < len(kept.trace) <= first["plant_time"] / 0.1 - HOLD / 2


async def test_a_fresh_plan_and_a_pruned_trace_leave_nothing(rig):
    await cut_short(rig, 2 * HOLD)
    fresh = await next_plan(rig, fresh=True)
    assert (fresh.builds_on, "afresh" in fresh.warnings[-1]) == ([], True)
    rig.session = await rig.plan()
    assert rig.gateway.record(rig.session).plan.builds_on == [1]
    assert rig.store.retention.prune_batch(["aborted"], "9999")
    pruned = await next_plan(rig)
    assert (pruned.builds_on, "pruned" in pruned.warnings[-1]) == ([], True)
    rig.once(lambda: "test" in rig.gateway.jobs[UNIT].phase, lambda: rig.gateway.stop(rig.session, "olga"))
    await rig.gateway.approve(rig.session, "olga", rig.gateway.record(rig.session).plan_hash)
    assert "pruned since" in (await rig.end())["notes"][0]


@pytest.mark.parametrize("change", ["sample", "pv", "budget"])
async def test_data_is_kept_only_while_a_trace_means_the_same(rig, change):
    await cut_short(rig, 2 * HOLD)
    site = small_site(budget=5) | {
        "connection": {"opcua": rig.site.connections["opcua"].model_dump(exclude_unset=True)}
    }
    if change == "sample":
        site["unit"][0]["sample"] = 0.2
    if change == "pv":
        site["unit"][0]["loop"][0]["tags"]["pv"]["node"] += "2"
    await restart(rig, site)
    assert (await next_plan(rig)).builds_on == ([1] if change == "budget" else [])
