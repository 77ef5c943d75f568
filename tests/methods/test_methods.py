from pathlib import Path

import numpy as np
import pytest

from benchmarks.truth import evaporator_model
from gateway.app.rehearsal import rehearse
from gateway.engine.planning.drafting import Options
from gateway.site.loading import load_site
from gateway.tuning.robust.margins import disk_margin
from gateway.tuning.settings import Settings
from tests.support.rig import FLOW
from tests.support.sites import small_site


async def test_bo_retunes_from_running_settings(rigs):
    rig = rigs()
    result = await rig.run(method="bo", budget=6)
    assert [trial["purpose"] for trial in result["trials"]] == ["baseline", *["search"] * 4, "confirmation"]
    assert result["outcome"] == "proposed" and result["trials"][-1]["cost"] < 0.7
    assert all(disk_margin(FLOW, Settings.from_json(trial["settings"])) > 0.4 for trial in result["trials"])
    assert rig.held() == rig.original


async def test_bo_commissions_from_manual_and_hands_back_manual_until_accepted(rigs):
    rig = rigs(small_site(2, mode="manual", normalise="median"))
    result = await rig.run(method="bo", budget=6)
    assert result["outcome"] == "proposed"
    assert rig.held() == rig.original and (rig["flow.op"], rig["heat.op"]) == (40, 40)
    await rig.accept()
    assert (rig["flow.mode"], rig["heat.mode"]) == (1, 1)
    assert rig.gateway.units["rig"].settings(rig.held()) == Settings.from_json(result["proposal"])


async def test_the_noise_limit_holds_bo_back(rigs):
    async def gains_tried(limits):
        data = small_site(noise=0.15, limits=limits)
        data["unit"][0]["loop"][0] |= {"op_limits": [37.0, 43.0], "relay_step": 1.0}
        return [trial["settings"]["kp"][0][0] for trial in (await rigs(data).run(method="bo", budget=5))["trials"]]

    # The output's noise is at least kp times the PV's.
    assert max(await gains_tried(True)) < 0.015 * 6 / 0.15 < max(await gains_tried(False))


async def test_simc_retunes_a_loop_in_auto_from_its_relay_test(rigs):
    data = small_site()
    data["unit"][0]["guards"] = {"allow_manual_without_watchdog": True}
    rig = rigs(data)
    proposal = (await rig.run(method="simc"))["proposal"]
    assert (proposal["kp"][0][0], proposal["ki"][0][0]) == pytest.approx((1 / 1.1, 0.5 / 1.1), rel=0.1)
    assert rig.held() == rig.original


async def test_a_budget_with_no_room_to_confirm_proposes_nothing(rigs):
    result = await rigs().run(method="bo", budget=2)
    assert (result["outcome"], result["experiments"]) == ("unchanged", 1)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
async def test_commissioning_closes_the_evaporators_three_loops_stably(seed):
    gateway, session = await rehearse(load_site(Path("evaporator-commission")), Options(seed=seed))
    result = gateway.describe(session).to_json()
    proposal = Settings.from_json(result["proposal"])
    assert result["outcome"] == "proposed" and np.diag(proposal.ki).all()
    assert disk_margin(evaporator_model(), proposal) > 0.35
