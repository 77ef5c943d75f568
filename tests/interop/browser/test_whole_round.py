import json

import pytest
from playwright.sync_api import expect

from tests.support.browser import browser_page, log_in
from tests.support.processes import Deployment, wait_for
from tests.support.sites import small_site

pytestmark = pytest.mark.interop


def two_free_running_loops():
    """Unit `rig` is sluggish under a wandering load. Its twin, which comes first in the file, is well tuned."""
    data = small_site(paced=False, budget=2)
    rig = data["unit"][0] | {"hold": 5.0}
    rig["loop"][0] |= {"form": {"structure": "ideal", "bump": "none"}, "setpoint_step": 5.0, "pv_unit": "t/h"}
    rig["simulator"] |= {"kp": [0.04], "ki": [0.04], "disturbance": [0.1], "disturbance_time": 20.0}
    rig["simulator"]["element"][0] |= {"lags": [0.8], "delay": 0.3}
    twin = json.loads(json.dumps(rig).replace(";s=", ";s=twin.").replace("flow", "feed")) | {"name": "twin"}
    twin["simulator"] |= {"kp": [0.4], "ki": [0.5]}
    del data["connection"]["modbus"]
    return data | {"unit": [twin, rig], "monitor": {"period": 0.1}}


def press(page, name):
    page.get_by_role("button", name=name).click()


@pytest.mark.timeout(500)
def test_from_the_worst_loop_through_what_if_and_a_test_to_its_better_health(tmp_path):
    with Deployment(tmp_path, two_free_running_loops()) as site, browser_page() as page:
        site.start("sim", "serve")
        log_in(page, site)
        page.get_by_role("link", name="Loop health", exact=True).click()
        worst = page.locator("#health tr").nth(1)
        worst.get_by_text("sluggish", exact=True).wait_for()
        worst.get_by_role("link", name="flow").click()
        page.get_by_role("link", name="Plan a session").click()
        press(page, "Draft the plan")
        press(page, "Approve and start")
        page.get_by_role("button", name="Accept and write").wait_for()

        page.get_by_role("link", name="What if").click()
        gain, test = page.get_by_label("flow.gain"), page.get_by_role("button", name="Test these")
        gain.fill("1.1")
        page.get_by_label("flow.reset").fill("0.4")
        page.get_by_text("cannot be certified").wait_for()
        expect(test).to_be_disabled()
        page.get_by_label("Style").select_option("gentle")
        page.locator("#what-if[aria-busy=false]").wait_for()
        gentle = float(gain.input_value())
        page.get_by_label("Speed").fill("0.2")
        page.locator("#what-if[aria-busy=false]").wait_for()
        assert float(gain.input_value()) == pytest.approx(gentle * 4**0.2, rel=0.02)
        asked = site.run("what-if", 1, "--style", "gentle", "--set", "flow.reset=0.9")["faceplate"]
        assert [each["value"] for each in asked[:2]] == pytest.approx([gentle, 0.9])
        gain.fill("0.4")
        page.get_by_label("flow.reset").fill("0.9")
        test.click()

        page.get_by_text("rig.flow.reset: 0.9, where it is 1 now").wait_for()
        press(page, "Approve and start")
        press(page, "Accept and write")
        page.get_by_role("button", name="Roll back").wait_for()
        accepted = site.api("/sessions/2")
        assert accepted["proposal"]["kp"] == [[pytest.approx(0.4)]]
        assert accepted["proposal"]["ki"] == [[pytest.approx(0.4 / 0.9)]]

        page.get_by_role("link", name="Loop health", exact=True).click()
        page.locator("#health tr", has_text="flow").get_by_text("healthy", exact=True).wait_for()
        outcome = page.get_by_text("The error is now")
        wait_for(lambda: int(outcome.inner_text().split("now")[1].split("%")[0]) < 70)
        assert page.complaints == []
