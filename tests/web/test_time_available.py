import pytest

from tests.support.web import Web


async def draft(rig, max_time):
    return await Web(rig).by_token("engineer").post("/api/v1/sessions", json={"unit": "rig", "max_time": max_time})


@pytest.mark.parametrize(("given", "deadline"), [("8 h", 28800), ("1.5h", 5400), ("900", 900), (900, 900)])
async def test_the_time_available_is_the_plans_deadline(rigs, given, deadline):
    plan = (await draft(rigs(), given)).json()["plan"]
    assert plan["deadline"] == deadline > plan["expected_time"] and "time available" not in str(plan["warnings"])


async def test_a_plan_warns_of_too_little_time(rigs):
    plan = (await draft(rigs(), "1 min")).json()["plan"]
    assert plan["deadline"] == plan["expected_time"] == 60 and "may end with no proposal" in str(plan["warnings"])


@pytest.mark.parametrize("given", ["soon", "", "nan", "inf", "0 h", "1 s", -5, 0, 1e300, True])
async def test_a_time_that_makes_no_sense_is_refused(rigs, given):
    answer = await draft(rigs(), given)
    assert answer.is_client_error and "max_time" in answer.text
