"""What `check` and the console's overview say about a unit."""

import math

import pytest

from gateway.engine.planning.inspection import inspect
from gateway.links.port import Reading
from tests.support.sites import LOOP_ROLES, small_site


async def seen_with(rig, replaced):
    rig.port.on_read = lambda readings: readings.update(replaced)
    return await inspect(rig.gateway.units["rig"])


@pytest.mark.parametrize("role", LOOP_ROLES)
async def test_an_unreadable_tag_hides_no_other_finding(rigs, role):
    replaced = {f"rig.flow.{role}": Reading(math.nan, "bad quality"), "rig.heat.sp": Reading(2.4e-41)}
    first, *others = (await seen_with(rigs(small_site(2)), replaced))["problems"]
    assert first == f"rig.flow.{role}: bad quality"
    assert others and all(each.startswith("rig.heat.sp reads") and "byte order" in each for each in others)


async def test_a_mode_between_two_codes_is_neither(rigs):
    seen = await seen_with(rigs(), {"rig.flow.mode": Reading(1.5)})
    assert seen["loops"][0]["mode"] == "other"
    assert seen["problems"] == ["rig.flow.mode reads 1.5, which is neither auto (1) nor manual (0)"]
