from pathlib import Path

import numpy as np
import pytest

from benchmarks.flotation import flotation_tests
from gateway.app.rehearsal import rehearse
from gateway.engine.planning.drafting import Options
from gateway.errors import InputError
from gateway.site.loading import load_site
from gateway.tuning.robust.margins import disk_margin
from gateway.tuning.settings import Settings
from tests.support.rig import FLOW
from tests.support.sites import small_site


def site(loops=1, tuning=None, **options):
    data = small_site(loops, method="richter", **(tuning or {}))
    data["unit"][0] |= {"guards": {"allow_manual_without_watchdog": True}, "method": {"richter": options}}
    return data


def coupled_site(strategy):
    data = site(2, stages=["columns"], column_iterations=3, strategy=strategy)
    tags = {role: {"node": f"nsu=urn:tunegate:sim;s=from.{role}", "address": at} for role, at in TAGS.items()}
    data["unit"][0]["loop"][1]["coupling"] = [
        {"error": "flow", "kp_range": [-1.0, 1.0], "ki_range": [-1.0, 1.0], "tags": tags}
    ]
    return data


TAGS = {"gain": 200, "reset": 202}


async def test_step_test_then_search_with_the_margin_and_within_the_budget(rigs):
    data = site()
    data["unit"][0]["loop"][0]["relay_step"] = 2.0
    rig = rigs(data)
    result = await rig.run(budget=9)
    assert [each["purpose"] for each in result["trials"]] == ["baseline", *["loop flow"] * 6, "search", "confirmation"]
    assert (result["outcome"], result["experiments"]) == ("proposed", 9)
    assert all(disk_margin(FLOW, Settings.from_json(each["settings"])) > 0.4 for each in result["trials"])
    assert [value for signal, value in rig.port.writes if signal.endswith(".mode")] == [0, 1]
    assert rig.held() == rig.original
    await rig.accept()
    assert rig.gateway.units["rig"].settings(rig.held()) == Settings.from_json(result["proposal"])


async def test_a_step_test_ends_before_the_pv_nears_its_limit(rigs):
    data = site(stages=["steps"])
    data["unit"][0]["loop"][0]["relay_step"] = 15.0
    rig = rigs(data)
    result = await rig.run()
    assert result["outcome"] != "aborted" and not rig.events("guard_tripped")


async def test_a_stop_in_a_step_test_restores(rigs):
    rig = rigs(site(stages=["steps"]))
    rig.once(lambda: rig["flow.mode"] == 0 and rig["flow.op"] > 44, lambda: rig.__setitem__("interlock", 1))
    assert (await rig.run())["outcome"] == "aborted"
    assert rig.held() == rig.original


async def test_a_short_deadline_drops_step_tests_and_iterations(rigs):
    rig = rigs(site(tuning={"max_time": 420.0}))
    result = await rig.run(budget=50)
    notes = " ".join(result["notes"])
    assert result["outcome"] != "aborted" and "no room for step tests" in notes and "tuning.max_time allows" in notes


@pytest.mark.parametrize("strategy", [1, 2])
async def test_columns_start_fed_forward_and_leave_the_diagonal(rigs, strategy):
    rig = rigs(coupled_site(strategy))
    result = await rig.run()
    gains = [np.array(each["settings"]["kp"]) for each in result["trials"] if each["purpose"] == "column flow"]
    assert len({kp[1, 0] for kp in gains}) == 3 and gains[0][1, 0] == pytest.approx(gains[0][0, 0])
    assert all(np.diag(kp) == pytest.approx([0.25, -0.35]) for kp in gains)
    assert result["outcome"] != "aborted" and rig.held() == rig.original


async def test_too_small_a_budget_says_what_is_needed(rigs):
    with pytest.raises(InputError, match="needs at least 9 experiments, and 43"):
        await rigs(site(2)).plan(budget=8)


@pytest.mark.parametrize("options", [{"stages": []}, {"stages": ["rows"]}, {"strategy": 3}, {"cell_iterations": 2}])
async def test_bad_options_are_named(rigs, options):
    with pytest.raises(InputError, match=next(iter(options))):
        rigs(site(**options))


@pytest.mark.slow
async def test_the_bank_tracks_setpoints_far_better_than_on_simc():
    gateway, session = await rehearse(load_site(Path("flotation-richter")), Options())
    result = gateway.describe(session).to_json()
    before, after = (flotation_tests(Settings.from_json(result[key]))[0].iae for key in ("baseline", "proposal"))
    assert after < 0.55 * before
