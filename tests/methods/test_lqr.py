from pathlib import Path

import numpy as np
import pytest

from gateway.app.rehearsal import rehearse
from gateway.engine.planning.drafting import Options
from gateway.errors import InputError
from gateway.site.loading import load_site
from tests.support.sites import small_site

SCREENED = {"q": [1.0], "log_r": [[-1.0, 2.0]]}


def lqr_site(proportional=SCREENED, kd_range=(0.0, 2.0), limits=False):
    data = small_site(method="lqr", limits=limits)
    unit = data["unit"][0]
    unit["model"] = {"element": unit["simulator"]["element"]}
    unit["method"] = {"lqr": {"proportional": proportional, "integral": SCREENED, "derivative": SCREENED}}
    unit["method"]["lqr"]["log_step"] = 1.0
    unit["loop"][0] |= {"kd_range": list(kd_range), "weights": {"ise": 1.0}}
    return data


@pytest.mark.parametrize("supplied", [True, False])
async def test_a_certified_design_is_tried_confirmed_and_written_with_its_derivative(rigs, supplied):
    data = lqr_site()
    if not supplied:
        del data["unit"][0]["model"]
    rig = rigs(data)
    result = await rig.run()
    assert (result["outcome"], result["experiments"]) == ("proposed", 3) and rig.held() == rig.original, result[
        "reason"
    ]
    await rig.accept()
    assert rig["flow.derivative"] == pytest.approx(result["proposal"]["kd"][0][0]) and rig["flow.derivative"] > 0


@pytest.mark.parametrize(
    ("data", "why"),
    [
        ({"proportional": {"q": [1.0], "log_r": [-1.5]}}, "disk margin"),
        ({"kd_range": (0.0, 0.0)}, "kd_range"),
        ({"limits": True}, "flow might have an Ms above 2; tuning.limits = false lifts the limits"),
    ],
)
async def test_a_design_that_falls_short_is_never_written(rigs, data, why):
    rig = rigs(lqr_site(**data))
    result = await rig.run()
    assert result["outcome"] == "unchanged" and why in result["reason"]
    assert not [signal for signal, _ in rig.port.writes if signal.endswith((".gain", ".reset", ".derivative"))]


async def test_a_plan_needs_its_weights(rigs):
    with pytest.raises(InputError, match="needs its weights"):
        await rigs().plan(method="lqr")


@pytest.mark.slow
async def test_the_screened_column_is_proposed_with_derivative_action():
    gateway, session = await rehearse(load_site(Path("column-screened")), Options())
    result = gateway.describe(session).to_json()
    assert result["outcome"] == "proposed" and np.diag(result["proposal"]["kd"]).all()
