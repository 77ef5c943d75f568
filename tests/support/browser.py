"""Debian's Chromium, driven as an operator would."""

import shutil
from contextlib import contextmanager

from playwright.sync_api import sync_playwright

from tests.support.processes import tunegate

PASSWORD = "correct horse battery"
OFFLINE = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]


@contextmanager
def browser_page(width=1280):
    """Answers every question with yes. `page.complaints` collects script errors and requests that leave loopback."""
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=OFFLINE)
        page = browser.new_page(viewport={"width": width, "height": 800}, timezone_id="Europe/Lisbon")
        page.set_default_timeout(120_000)
        page.complaints = []
        page.on("dialog", lambda dialog: dialog.accept("not now") if dialog.type == "prompt" else dialog.accept())
        page.on("pageerror", lambda error: page.complaints.append(str(error)))
        page.on("console", lambda line: "Content Security" in line.text and page.complaints.append(line.text))
        local = ("http://127.0.0.1", "file:", "data:", "blob:")
        page.on("request", lambda request: request.url.startswith(local) or page.complaints.append(request.url))
        yield page
        browser.close()


def log_in(page, site):
    done = tunegate("user", "password", "olga", "--password-stdin", "--state", site.state, input=f"{PASSWORD}\n")
    assert done.returncode == 0, done.stderr
    page.goto(site.url)
    page.get_by_label("Name").fill("olga")
    page.get_by_label("Password").fill(PASSWORD)
    page.get_by_role("button", name="Log in").click()


def drawn(page, chart):
    """Scrolls to the chart and waits for its data."""
    page.locator(f"#{chart}").scroll_into_view_if_needed()
    page.locator(f"#{chart} .trace").first.wait_for(state="attached")
