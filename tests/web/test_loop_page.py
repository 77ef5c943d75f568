"""The page for one loop."""

import copy
import html
import math
import re

import pytest

from tests.support.operators import operate, watched_site
from tests.support.rig import scripted
from tests.support.scripts import propose
from tests.support.sites import small_site
from tests.support.web import Web
from tests.web.test_health import scrape, swing

HOSTILE = '</script><img src=x onerror="alert(1)">'


async def look(rig):
    for _ in range(2):
        await rig.gateway.monitor.read_settings(rig.gateway.units["rig"])


def history(page):
    rows = re.findall(r"<tr>(.*?)</tr>", page.partition('id="history"')[2], re.DOTALL)
    return [" ".join(re.sub(r"<time.*?</time>|<.*?>", " ", row).split()) for row in rows]


async def test_it_shows_the_verdict_the_trend_and_who_changed_the_settings(rigs):
    data = small_site(2)
    data["unit"][0]["loop"][0]["form"] = {"structure": "ideal", "proportional": "band"}
    rig = rigs(data)
    web, watched = Web(rig), rig.gateway.monitor.loops[0]
    viewer = web.by_token("viewer")
    assert "have not been read yet" in (await viewer.get("/loops/rig/flow")).text
    assert (await viewer.get("/loops/rig/flow?figures=1")).json()["loop-pv"]["data"][0]["y"] == []
    await look(rig)
    rig["flow.gain"], rig["flow.reset"] = 250.0, 3.0
    await look(rig)
    swing(watched, 1.0)
    page = (await viewer.get("/loops/rig/flow")).text
    assert watched.health.advice in page and "/plan?unit=rig" not in page
    assert "/plan?unit=rig" in (await web.by_token("engineer").get("/loops/rig/flow")).text
    headings, newest, first = history(page)
    assert "Proportional band (%) Reset time (s)" in headings
    assert newest.startswith("Changed by hand 250 3") and first.startswith("First seen 400 2.0833")
    assert len(history((await viewer.get("/loops/rig/heat")).text)) == 2
    assert "from 400 to 250" in (await viewer.get("/audit")).text
    counts = [(await scrape(viewer, unit="rig", loop=name))["loop_hand_changes_total"] for name in ("flow", "heat")]
    assert counts == [1, 0]

    watched.take((50.0, math.inf, 3e38, 1.0), held=False)
    figures = (await viewer.get("/loops/rig/flow?figures=1")).json()
    trend, against = figures["loop-pv"]["data"][0], figures["loop-pv-op"]["data"][0]
    assert (trend["y"][5], trend["y"][-1], trend["x"][-1]) == (51, None, 0)
    assert (against["x"][5], against["y"][5], against["x"][-1]) == (39, 51, None)


async def test_an_accept_links_to_its_session(rigs, monkeypatch):
    rig = rigs()
    await look(rig)
    await rig.run(method=scripted(monkeypatch, propose))
    await rig.accept()
    page = (await Web(rig).by_token("viewer").get("/loops/rig/flow")).text
    assert history(page)[1].startswith("Accepted , session 1 0.8 0.4") and 'href="/sessions/1"' in page


async def test_advice_is_on_the_page_and_in_the_metrics(rigs):
    rig = rigs(watched_site(paced=False))
    client = Web(rig).by_token("viewer")
    assert await scrape(client, unit="rig", status="learning") == {"advice": 1}
    assert "advice_cost_ratio" not in await scrape(client, unit="rig")
    operate(rig, 4)
    await rig.gateway.monitor.learn()
    assert "Predicted, not measured" in (await client.get("/loops/rig/flow")).text
    assert 0 < (await scrape(client, unit="rig"))["advice_cost_ratio"] < 0.8


async def test_any_name_leads_to_its_own_page_and_stays_text(rigs):
    names = [("a/b", "c"), ("a", "b/c"), ("..", "."), ("50% ?#", "m³\\h%2F"), (HOSTILE, HOSTILE + "/")]
    data = small_site()
    plain, data["unit"] = data["unit"][0], []
    for k, (unit, loop) in enumerate(names):
        data["unit"].append(own := copy.deepcopy(plain) | {"name": unit})
        own["loop"][0] |= {"name": loop, "description": f"number {k} {HOSTILE}", "pv_unit": HOSTILE}
        own["simulator"]["element"][0] |= {"pv": loop, "op": loop}
    client = Web(rigs(data)).by_token("viewer")
    listing = (await client.get("/health")).text
    links = re.findall(r'href="(/loops/.*?)"', listing)
    assert len(links) == len(names) and "<img" not in listing
    for k, link in enumerate(links):
        page = (await client.get(link)).text
        assert f"number {k} {HOSTILE}" in html.unescape(page) and "<img" not in page
        assert "<img" not in (await client.get(f"{link}?figures=1")).raise_for_status().text


@pytest.mark.parametrize("path", ["/loops/rig/none", "/loops/rig", "/loops/", "/loops/%ff/%00"])
async def test_an_unknown_loop_is_not_found(rigs, path):
    assert (await Web(rigs()).by_token("viewer").get(path)).status_code == 404


@pytest.mark.parametrize("path", ["/loops/rig/flow", "/loops/rig/flow?figures=1"])
async def test_it_needs_a_login(rigs, path):
    assert (await Web(rigs()).client().get(path)).status_code in (303, 401)
