import pytest

from gateway.engine import service
from gateway.methods.requests import Findings, Tune
from gateway.web.auth.protection import MAX_BODY, MAX_HEAD
from tests.support.rig import route_to, scripted
from tests.support.sites import small_site
from tests.support.web import Web


@pytest.fixture
def method(monkeypatch):
    def propose(task):
        return Findings((Tune((yield from route_to(task))),))

    return scripted(monkeypatch, propose)


async def plan(client, method):
    answer = await client.post("/api/v1/sessions", json={"unit": "rig", "method": method})
    assert answer.status_code == 201, answer.text
    return answer.json()


async def decide(web, name, session, action):
    """Acts on the session as it was read, and waits for what that starts."""
    digest = session["plan_hash" if action == "approve" else "proposal_hash"]
    answer = await web.by_cookie(name).post(f"/api/v1/sessions/{session['id']}/{action}", json={"hash": digest})
    await web.rig.gateway.finished(session["id"])
    return answer.status_code


async def test_an_approval_works_once_and_only_for_what_was_read(rigs, method):
    web = Web(rig := rigs())
    first, second = [await plan(web.by_token("engineer"), method) for _ in range(2)]
    assert await decide(web, "operator", first | {"id": second["id"]}, "approve") == 409
    assert [await decide(web, "operator", first, "approve") for _ in range(2)] == [200, 409]
    proposed = (await web.by_token("viewer").get(f"/api/v1/sessions/{first['id']}")).json()
    assert proposed == rig.gateway.describe(first["id"]).to_json()
    offered = rig.gateway.record(first["id"]).proposal.to_json()
    assert [offered[key] for key in ("settings", "changes", "hash")] == [
        proposed[key] for key in ("proposal", "changes", "proposal_hash")
    ]
    assert await decide(web, "operator", proposed | {"proposal_hash": first["plan_hash"]}, "accept") == 409
    assert rig.held() == rig.original
    assert [await decide(web, "operator", proposed, "accept") for _ in range(2)] == [200, 409]
    assert rig.held() != rig.original and len(rig.events("approved")) == len(rig.events("accepted")) == 1


@pytest.mark.parametrize("fault", ["expired", "altered"])
async def test_a_stale_approval_writes_nothing(rigs, method, monkeypatch, fault):
    web = Web(rig := rigs())
    planned = await plan(web.by_token("engineer"), method)
    if fault == "expired":
        monkeypatch.setattr(service, "stamp", lambda: "9999")
    else:
        rig.store.database.execute("UPDATE sessions SET plan = json_set(plan, '$.budget', 99)")
    assert await decide(web, "operator", planned, "approve") == 409 and not rig.port.writes


@pytest.mark.parametrize("two_person", [False, True])
async def test_the_two_person_rule(rigs, method, two_person):
    web = Web(rig := rigs(small_site() | {"server": {"two_person": two_person}}))
    web.accounts.add("second", "operator", "test")
    number = (await plan(web.by_token("operator"), method))["id"]
    assert rig.gateway.may_approve(rig.gateway.record(number), "operator") != two_person
    for action in ("approve", "accept"):
        session = rig.gateway.describe(number).to_json()
        statuses = [await decide(web, name, session, action) for name in ("operator", "second")]
        assert statuses == ([409, 200] if two_person else [200, 409])


async def test_a_request_over_the_limit_is_refused_unread_and_does_nothing(rigs, method):
    client = Web(rig := rigs()).by_token("engineer")
    path, sent = f"/api/v1/sessions/{(await plan(client, method))['id']}/reject", []

    async def chunks():
        for _ in range(1000):
            sent.append(1024)
            yield b" " * 1024

    declared = await client.post(path, content=chunks(), headers={"Content-Length": "1024000"})
    assert (declared.status_code, sent) == (413, []) and "64 KiB" in declared.json()["detail"]
    assert (await client.post(path, content=chunks())).status_code == 413 and sum(sent) == MAX_BODY + 1024
    assert (await client.post(path, headers={"X-Padding": "x" * MAX_HEAD})).status_code == 431
    assert not rig.events("rejected")
    largest = await client.post(path, content=b"{}".ljust(MAX_BODY), headers={"Content-Type": "application/json"})
    assert largest.json()["state"] == "rejected"


async def test_a_request_chooses_style_and_goals_and_only_weights_switch_the_default_aim_off(rigs):
    client = Web(rigs(small_site(2))).by_token("engineer")
    request = {"unit": "rig", "style": "gentle", "goals": {"heat": {"goal": "averaging", "band": 4}}, "weights": {}}
    plan = (await client.post("/api/v1/sessions", json=request)).json()["plan"]
    goals = [(loop["goal"], loop["band"], loop["flow_change"]) for loop in plan["loops"]]
    assert (plan["style"], plan["weighted"], goals) == (
        "gentle",
        False,
        [("setpoint", None, None), ("averaging", 4, 10)],
    )
    weighted = await client.post("/api/v1/sessions", json={"unit": "rig", "weights": {"flow": {"iae": 1}}})
    assert weighted.json()["plan"]["weighted"]


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        ({"style": "fast"}, "style: Input should be 'gentle', 'balanced' or 'tight'"),
        ({"goals": {"flow": {"goal": "surge"}}}, "goals.flow.goal: Input should be 'setpoint' or 'averaging'"),
        ({"goals": {"tank": {"goal": "averaging"}}}, "has no loop 'tank'"),
        ({"goals": {"flow": {"band": 3}}}, 'need goal = "averaging"'),
        ({"goals": {"flow": {"goal": "averaging", "band": 0}}}, "goals.flow.band: Input should be greater than 0"),
        ({"goals": {"flow": {"goal": "averaging", "band": 25}}}, "would leave pv_limits"),
        ({"goals": {"flow": {"goal": "averaging"}}, "method": "bo"}, "use guided"),
    ],
)
async def test_a_bad_aim_is_refused_with_its_cause(rigs, body, cause):
    answer = await Web(rig := rigs()).by_token("engineer").post("/api/v1/sessions", json={"unit": "rig"} | body)
    assert answer.status_code == 422 and cause in answer.json()["detail"] and not rig.events("planned")


async def test_openapi_describes_the_api_and_no_page(rigs):
    paths = (await Web(rigs()).client().get("/openapi.json")).json()["paths"]
    assert {path for path in paths if not path.startswith("/api/v1/")} == {"/healthz", "/readyz", "/metrics"}
    answer = paths["/api/v1/sessions/{session}"]["get"]["responses"]["200"]
    assert answer["content"]["application/json"]["schema"]["$ref"].endswith("/Session")
