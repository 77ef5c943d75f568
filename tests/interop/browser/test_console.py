import time
import tomllib

import pytest
from playwright.sync_api import expect

from tests.support.browser import browser_page, drawn, log_in
from tests.support.docs import ROOT
from tests.support.ports import free_port
from tests.support.processes import Deployment, tunegate, wait_for
from tests.support.sites import small_site, write_site

pytestmark = pytest.mark.interop
HOSTILE = '<img src=x onerror="alert(1)"><a href="https://example.invalid">x</a>'


def press(page, name):
    page.get_by_role("button", name=name).click()


def unfold(page, *titles):
    for title in titles:
        page.locator("summary", has_text=title).click()


def plan_and_approve(page, **fields):
    page.get_by_role("link", name="Plan a session").click()
    unfold(page, "Advanced")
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
        drawn(page, "response")
        unfold(page, "flow", "Stability margins")
        drawn(page, "model-0")
        drawn(page, "mu")
        assert "Old, replayed" in page.inner_text("#gains-0") and "(Ms)" in page.inner_text("#prediction-0")
        assert "Proportional band" in page.inner_text("#settings") and page.inner_text("blockquote") == HOSTILE
        assert page.locator("main img, main svg a").count() == 0 and site.held() == original
        press(page, "Accept and write")
        page.get_by_text("The new settings were written").wait_for()
        assert site.held()["rig.flow.gain"] < 0.6 * original["rig.flow.gain"]
        press(page, "Roll back")
        page.get_by_text("Rolled back.").wait_for()
        assert site.held() == original
        page.get_by_role("link", name="Report").click()
        unfold(page, "flow")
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
        page.get_by_label("Time available").fill("90")
        page.get_by_label("Counted in").select_option("min")
        page.get_by_text("never more than 90 min").wait_for()
        plan = drafted()
        assert plan["deadline"] == 5400
        assert (plan["style"], plan["weighted"], plan["max_loop_loss"]) == ("gentle", False, 0.1)
        assert [(loop["goal"], loop["band"]) for loop in plan["loops"]] == [("setpoint", None), ("averaging", 4.5)]

        page.get_by_role("link", name="Plan", exact=True).click()
        unfold(page, "Advanced")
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
        page.locator("#status[data-state=running]").wait_for()
        button, progress = page.get_by_role("button", name="Stop and restore"), page.locator("#active span")
        button.focus()
        expect(progress).not_to_have_text(progress.inner_text(), timeout=60_000)
        expect(button).to_be_focused()
        page.evaluate("scrollTo(0, 5000)")
        assert page.evaluate("scrollY") > 0
        expect(button).to_be_in_viewport(ratio=1)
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
        drawn(page, "response")
        assert page.locator(".chart:not(.js-plotly-plot)").count() == 0 and page.complaints == []
        assert page.locator("details[open]").count() == 0
        page.evaluate("addEventListener('beforeprint', () => (shut = document.querySelector('details:not([open])')))")
        assert page.pdf().startswith(b"%PDF") and page.evaluate("shut") is None


@pytest.mark.timeout(400)
def test_the_decision_and_all_six_cells_of_the_bank_are_on_the_first_screen(tmp_path):
    data = tomllib.loads((ROOT / "config/flotation.toml").read_text("utf-8"))
    data["server"] = {"port": free_port()}
    data["connection"]["opcua"]["url"] = f"opc.tcp://127.0.0.1:{free_port()}"
    del data["connection"]["modbus"]
    with Deployment(tmp_path, data) as site, browser_page() as page:
        site.start("sim", "serve")
        session = site.begin("bank", budget=2)
        log_in(page, site)
        wait_for(lambda: time.sleep(0.5) or not site.api(f"/sessions/{session}")["progress"], patience=300)
        page.goto(f"{site.url}/sessions/{session}")
        page.locator("#response .trace").first.wait_for(state="attached")
        rows = page.locator("#settings .loop").all()
        assert [row.inner_text().split()[0] for row in rows] == [f"cell{k}" for k in range(1, 7)]
        buttons = [page.get_by_role("button", name=name) for name in ("Accept and write", "Reject")]
        for each in (*buttons, *rows, page.locator("#losses"), page.locator("#response")):
            box = each.bounding_box()
            assert box["y"] > 0 and box["y"] + box["height"] <= 800 and box["x"] + box["width"] <= 1280
        page.set_viewport_size({"width": 390, "height": 800})
        page.reload()
        assert page.evaluate("document.documentElement.scrollWidth") == 390 and page.complaints == []
