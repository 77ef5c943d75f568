"""Preflight accepts a plant that wanders or rings, and refuses one that is upset."""

import numpy as np
import pytest

from gateway.links.port import Reading
from tests.support.rig import scripted
from tests.support.sites import small_site


def nothing(task):
    yield from ()


@pytest.mark.parametrize(
    "trouble",
    [
        {"disturbance": [1.0]},
        {"disturbance": [1.0], "kp": [2.2], "ki": [1.0]},
        {"disturbance": [1.0], "deadband": [1.0]},
        {"pv_filter": [0.4], "pv_resolution": [0.25]},
        {"disturbance": [0.5], "pv_period": [2.0]},
    ],
)
async def test_a_normal_plant_is_accepted_within_a_hold(rigs, monkeypatch, trouble):
    data = small_site(noise=0.1)
    data["unit"][0]["simulator"] |= trouble
    result = await rigs(data).run(method=scripted(monkeypatch, nothing))
    assert result["outcome"] == "unchanged" and result["plant_time"] <= 15


@pytest.mark.parametrize(
    ("error", "complaint"),
    [
        (lambda holds: 6.0, "raise setpoint_step"),
        (lambda holds: 5.8 * holds, "heading for its limit of 70"),
        (lambda holds: 0.8 * 6**holds * np.sin(25 * holds), "oscillation is growing"),
    ],
)
async def test_an_upset_is_refused_before_anything_is_written(rigs, monkeypatch, error, complaint):
    def upset(readings):
        if "rig.flow.pv" in readings:
            readings["rig.flow.pv"] = Reading(readings["rig.flow.pv"].value + error(rig.port.ticks / 150))

    rig = rigs(small_site(noise=0.05))
    rig.port.on_read = upset
    assert complaint in (await rig.run(method=scripted(monkeypatch, nothing)))["reason"] and rig.port.writes == []


async def test_a_saturated_loop_is_refused(rigs, monkeypatch):
    data = small_site()
    data["unit"][0]["loop"][0]["op_limits"] = [30.0, 40.2]
    data["unit"][0]["loop"][0]["setpoint_step"] = -2.0
    data["unit"][0]["guards"] = {"max_saturation": 100.0}
    rig = rigs(data)
    rig["flow.sp"] = 51.0
    reason = (await rig.run(method=scripted(monkeypatch, nothing)))["reason"]
    assert "output at a limit" in reason and rig.port.writes == []


async def test_a_small_cycle_between_the_output_limits_is_refused(rigs, monkeypatch):
    data = small_site()
    data["unit"][0]["loop"][0] |= {"op_limits": [39.0, 41.0], "relay_step": 0.5}
    data["unit"][0]["simulator"] |= {"kp": [6.0], "ki": [1.5]}
    rig = rigs(data)
    result = await rig.run(method=scripted(monkeypatch, nothing))
    assert "gain by hand" in result["reason"] and rig.port.writes == []


async def test_straying_is_judged_against_the_room(rigs, monkeypatch):
    def offset(readings):
        if "rig.flow.pv" in readings:
            readings["rig.flow.pv"] = Reading(readings["rig.flow.pv"].value - 1.5)

    data = small_site()
    data["unit"][0]["loop"][0]["pv_limits"] = [47.0, 70.0]
    rig = rigs(data)
    rig.port.on_read = offset
    assert "only 3 of room" in (await rig.run(method=scripted(monkeypatch, nothing)))["reason"]
