"""Preflight says so when the trouble is the valve."""

import pytest

from gateway.tuning.health.assessment import Health
from tests.support.rig import scripted
from tests.support.sites import UNIT, small_site

WARNING = "The valve seems to stick in: flow. Tuning will not cure that"


def nothing(task):
    yield from ()


@pytest.mark.parametrize("verdict", ["sticky", "oscillating"])
async def test_the_monitors_finding_goes_into_the_notes(rigs, monkeypatch, verdict):
    rig = rigs(small_site(2))
    rig.gateway.units[UNIT].health[0] = Health(verdict=verdict)
    result = await rig.run(method=scripted(monkeypatch, nothing))
    assert result["outcome"] != "aborted"
    assert any(WARNING in note for note in result["notes"]) == (verdict == "sticky")


@pytest.mark.parametrize(
    ("trouble", "warned"), [({"slip_jump": [3.0], "deadband": [1.0]}, True), ({"disturbance": [6.0]}, False)]
)
async def test_a_restless_unit_is_refused_and_the_valve_is_blamed_only_if_it_sticks(rigs, trouble, warned):
    data = small_site()
    data["unit"][0]["simulator"] |= {"kp": [0.6], "ki": [0.5], "disturbance_time": 2.0} | trouble
    data["unit"][0]["loop"][0]["setpoint_step"] = 0.2
    rig = rigs(data)
    rig["flow.sp"] = 53.0
    reason = (await rig.run())["reason"]
    assert "is upset" in reason and (WARNING in reason) == warned
    assert rig.port.writes == []


async def test_a_held_analyser_value_is_not_taken_for_a_sticking_valve(rigs, monkeypatch):
    data = small_site(noise=0.1)
    data["unit"][0]["simulator"]["pv_period"] = [0.5]
    rig = rigs(data)
    rig.gateway.units[UNIT].health[0] = Health(verdict="sticky")
    result = await rig.run(method=scripted(monkeypatch, nothing))
    assert result["outcome"] == "unchanged" and not any(WARNING in note for note in result["notes"])
