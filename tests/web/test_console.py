import csv
import io
import json
from types import SimpleNamespace

import httpx
import numpy as np
import pytest

from gateway.site.block_form import BlockForm
from gateway.tuning.robust.certificate import Certificate
from gateway.tuning.trace import thinned
from gateway.web.app import create_app
from gateway.web.review import session as review
from gateway.web.wording.terms import signal_label
from tests.support.rig import scripted
from tests.support.scripts import propose
from tests.support.sites import small_site

MARKUP = """=cmd|'</script><b x="y">"""


@pytest.fixture
async def visit():
    clients = []

    def client_of(rig):
        rig.store.accounts.add("@olga", "operator", "test")
        headers = {"Authorization": f"Bearer {rig.store.accounts.issue_token('@olga', 'test')}"}
        transport = httpx.ASGITransport(create_app(rig.gateway))
        clients.append(httpx.AsyncClient(transport=transport, base_url="http://127.0.0.1", headers=headers))
        return clients[-1]

    yield client_of
    for client in clients:
        await client.aclose()


async def test_users_text_stays_text_in_pages_reports_and_csv(rigs, visit):
    data = small_site()
    data["unit"][0]["loop"][0] |= {"description": MARKUP, "pv_unit": MARKUP}
    data["unit"][0]["loop"][0]["tags"]["gain"]["node"] = f"ns=2;s={MARKUP}"
    rig = rigs(data)
    await rig.run(comment=MARKUP, budget=3)
    waiting, client = await rig.plan(comment=MARKUP), visit(rig)
    for path in ("/", "/plan", "/sessions", "/sessions/1", f"/sessions/{waiting}", "/sessions/1/report", "/audit"):
        response = await client.get(path)
        assert response.status_code == 200 and '<b x="y">' not in response.text, path
        assert path == "/plan" or "&lt;b x=&#34;y&#34;&gt;" in response.text, path
    assert "<b" not in json.dumps((await client.get("/sessions/1/trend")).json())
    sessions, audit = [
        list(csv.DictReader(io.StringIO((await client.get(path)).content.decode("utf-8-sig"))))
        for path in ("/sessions.csv", "/audit.csv")
    ]
    assert sessions[0]["comment"] == f"'{MARKUP}" and f"ns=2;s={MARKUP}" in {row["tag"] for row in audit}
    assert len(audit) == rig.store.audit.verify().entries


async def test_the_proposal_shows_the_controllers_own_numbers(rigs, visit, monkeypatch):
    data = small_site()
    data["unit"][0]["loop"][0]["form"] = {"structure": "ideal", "proportional": "band", "time_unit": "min"}
    rig = rigs(data)
    await rig.run(method=scripted(monkeypatch, propose))
    text = (await visit(rig).get("/sessions/1")).text
    assert all(shown in text for shown in ("Proportional band", ">400<", ">125<", ">0.03333<", "Accept and write"))


@pytest.mark.parametrize("ending", ["rejected", "rolled_back"])
async def test_a_proposal_reads_the_same_once_it_is_turned_down_or_taken_back(rigs, visit, monkeypatch, ending):
    rig = rigs()
    await rig.run(method=scripted(monkeypatch, propose))
    client = visit(rig)

    async def table(path):
        return (await client.get(path)).text.partition('id="settings"')[2].partition("</table>")[0]

    proposed = [await table(path) for path in ("/sessions/1", "/sessions/1/report")]
    assert all("Reset time, derived" in each for each in proposed)
    if ending == "rejected":
        rig.gateway.reject(1, "olga", "")
    else:
        await rig.accept()
        await rig.gateway.roll_back(1, "olga")
        await rig.end()
    assert [await table(path) for path in ("/sessions/1", "/sessions/1/report")] == proposed


async def test_the_what_if_page_is_told_each_refusal_in_words(rigs, visit):
    client = visit(rigs())
    too_fast, unknown = [await client.post("/sessions/9/what-if", json={"speed": speed}) for speed in (9, 1)]
    assert too_fast.json()["detail"].startswith("speed: ") and unknown.status_code == 404
    del client.headers["Authorization"]
    logged_out = await client.post("/sessions/9/what-if", json={})
    assert logged_out.status_code == 401 and logged_out.json()["detail"]


async def test_a_guided_proposal_draws_its_steps_and_its_models_doubt_and_links_onwards(rigs, visit):
    rig = rigs()
    await rig.run(budget=3)
    session, client = rig.gateway.describe(1), visit(rig)
    drawn, text = review.of_session(rig.store, session).figures, (await client.get("/sessions/1")).text
    old, new = (np.trapezoid(np.abs(2 - np.array(line["y"])), line["x"]) for line in drawn["step-0"]["data"][:2])
    assert new / old == pytest.approx(session.prediction.loops[0].setpoint_error.value, rel=0.2)
    band, line = drawn["model-0"]["data"]
    low, high = band["y"][len(line["y"]) - 1 :][:2]
    assert 1.7 < low < line["y"][-1] < high < 2.3 and 'data-figure="step-0"' in text
    for path in ("/sessions/1/what-if", "/loops/rig/flow"):
        assert f'href="{path}"' in text and (await client.get(path)).status_code == 200


async def test_stored_certificates_can_be_fetched_and_rechecked(rigs, visit, monkeypatch):
    rig = rigs()
    await rig.run(method=scripted(monkeypatch, propose))
    stored = (await visit(rig).get("/api/v1/sessions/1/certificates")).json()
    assert len(stored) >= 2 and all(Certificate.from_json(each).recheck() for each in stored)


@pytest.mark.parametrize("method", ["simc", "bo"])
async def test_commissioning_and_aborted_sessions_have_pages_and_reports(rigs, visit, method):
    rig = rigs(small_site(mode="manual"))
    await rig.run(method=method, budget=3)
    rig.once(lambda: True, lambda: rig.gateway.stop(rig.session, "olga"))
    await rig.run(method=method)
    client = visit(rig)
    assert "Relay tests" in (await client.get("/sessions/1/report")).text
    assert "stopped by olga" in (await client.get("/sessions/2/report")).text


async def test_filters_narrow_history_and_audit(rigs, visit, monkeypatch):
    rig = rigs()
    await rig.run(method=scripted(monkeypatch, propose))
    await rig.plan()
    client = visit(rig)

    async def rows(path):
        return (await client.get(path)).text.count("\n") - 1

    assert [await rows(f"/sessions.csv?{query}") for query in ("unit=", "state=planned", "until=2001-01-01")] == [
        2,
        1,
        0,
    ]
    assert await rows("/audit.csv?event=planned&actor=erin&session=2&since=2001-01-01") == 1
    assert await rows("/audit.csv?actor=' OR 1=1 --") == 0
    assert (await client.get("/audit?since=yesterday")).status_code == 422


async def test_the_planning_page_gives_the_duration_or_the_obstacle(rigs, visit):
    client = visit(rigs())
    assert "Up to 4 experiments" in (await client.get("/plan?budget=4")).text
    assert "use guided" in (await client.get("/plan?method=bo&goal=averaging")).text
    assert (await client.get("/plan?goal=surge")).status_code == 422
    assert "no watchdog" in (await client.get("/plan?method=simc")).text


def test_thinning_keeps_every_peak():
    values = np.random.default_rng(0).normal(size=1_000_003)
    values[[17, 500_001, 1_000_002]] = 50, -60, 70
    at, kept = thinned(values)
    assert len(kept) <= 1200 and np.all(np.diff(at) > 0)
    assert {50, -60, 70} <= set(kept) and np.array_equal(values[at.astype(int)], kept)


def test_labels_follow_the_form():
    form = {"structure": "parallel", "proportional": "gain", "reset": "time", "scaling": "span", "auto": 1, "manual": 0}
    form |= {"time_unit": "min", "derivative_unit": None, "period_unit": "s"}
    loops = [SimpleNamespace(name=name, form=BlockForm(**form), pv_unit="m", op_unit="%") for name in "ab"]
    assert signal_label(SimpleNamespace(loop=1, source=0, role="reset"), loops, "s") == (
        "Integral gain from a",
        "% per % per min",
    )
