import pytest

from tests.support.browser import browser_page, drawn, log_in
from tests.support.processes import Deployment, tunegate, wait_for
from tests.support.sites import small_site, write_site

pytestmark = pytest.mark.interop
HOSTILE = '<img src=x onerror="alert(1)"><a href="https://example.invalid">x</a>'


def press(page, name):
    page.get_by_role("button", name=name).click()


def plan_and_approve(page, **fields):
    page.get_by_role("link", name="Plan a session").click()
    for label, text in fields.items():
        page.get_by_label(label).fill(text)
    page.get_by_text("of plant time").wait_for()
    press(page, "Draft the plan")
    page.get_by_text("the setpoint moves by at most +2").wait_for()
    press(page, "Approve and start")


def test_an_operator_plans_approves_watches_accepts_and_rolls_back(tmp_path):
    data = small_site(watchdog=30)
    data["unit"][0]["loop"][0] |= {"form": {"structure": "ideal", "proportional": "band"}, "pv_unit": HOSTILE}
    with Deployment(tmp_path, data) as site, browser_page() as page:
        site.start("sim", "serve")
        original = site.held()
        log_in(page, site)
        plan_and_approve(page, **{"Most experiments": "4", "Comment": HOSTILE})
        drawn(page, "trend-pv-0")
        page.get_by_text("New settings are proposed").wait_for()
        drawn(page, "mu")
        assert "Old, replayed" in page.inner_text("#gains") and "(Ms)" in page.inner_text("#prediction")
        assert "Proportional band" in page.inner_text("#settings") and page.inner_text("blockquote") == HOSTILE
        assert page.locator("main img, main svg a").count() == 0 and site.held() == original
        press(page, "Accept and write")
        page.get_by_text("The new settings were written").wait_for()
        assert site.held()["rig.flow.gain"] < 0.6 * original["rig.flow.gain"]
        press(page, "Roll back")
        page.get_by_text("Rolled back.").wait_for()
        assert site.held() == original
        page.get_by_role("link", name="Report").click()
        drawn(page, "response-pv-0")
        assert page.complaints == []


def test_the_planning_form_sends_style_and_goals_and_weights_only_when_asked(tmp_path):
    with Deployment(tmp_path, small_site(2)) as site, browser_page() as page:
        site.start("sim", "serve")
        log_in(page, site)

        def drafted():
            press(page, "Draft the plan")
            page.get_by_text("Waiting for an operator").wait_for()
            return site.api("/sessions")[0]["plan"]

        page.get_by_role("link", name="Plan a session").click()
        page.get_by_label("Style").select_option("gentle")
        assert page.get_by_label("heat: band").is_disabled() and page.get_by_label("flow: Valve travel").is_hidden()
        page.get_by_label("heat: goal").select_option("averaging")
        page.get_by_label("heat: band").fill("4.5")
        plan = drafted()
        assert (plan["style"], plan["weighted"], plan["max_loop_loss"]) == ("gentle", False, 0.1)
        assert [(loop["goal"], loop["band"]) for loop in plan["loops"]] == [("setpoint", None), ("averaging", 4.5)]

        page.get_by_role("link", name="Plan", exact=True).click()
        page.get_by_label("Set weights").check()
        page.get_by_label("flow: Valve travel").fill("0.7")
        plan = drafted()
        assert plan["weighted"] and plan["weights"]["flow"]["tv"] == 0.7 and page.complaints == []


def test_the_stop_button_restores_the_plant_and_a_dead_gateway_shows(tmp_path):
    data = small_site(protocol="modbus", paced=False)
    data["unit"][0]["hold"] = 8.0
    with Deployment(tmp_path, data) as site, browser_page() as page:
        daemon = site.start("sim", "serve")
        original = site.held()
        log_in(page, site)
        plan_and_approve(page)
        wait_for(lambda: any(entry["data"].get("signal") == "rig.flow.sp" for entry in site.api("/audit")))
        page.mouse.wheel(0, 5000)
        button = page.get_by_role("button", name="Stop and restore")
        assert 0 <= button.bounding_box()["y"] < 200
        button.click()
        page.get_by_text("stopped by olga").wait_for()
        assert site.held() == original
        daemon.kill()
        page.get_by_text("Stale data").wait_for()


def test_a_rehearsals_report_draws_itself_from_the_file_alone(tmp_path):
    report = tmp_path / "report.html"
    assert tunegate("rehearse", write_site(tmp_path / "site.toml", small_site()), "--report", report).returncode == 0
    with browser_page() as page:
        page.goto(report.as_uri())
        drawn(page, "costs")
        assert page.locator(".chart:not(.js-plotly-plot)").count() == 0 and page.complaints == []
        assert page.pdf().startswith(b"%PDF")
