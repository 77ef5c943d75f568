"""Every route against every role, and against no login."""

import pytest
from fastapi.routing import iter_route_contexts

from gateway.store.accounts import ROLES
from tests.support.web import Web

NEEDS = {
    None: [
        *(f"GET {path}" for path in ("/healthz", "/readyz", "/metrics", "/openapi.json", "/static/{name}")),
        *("GET /login", "POST /login", "GET /login/once"),
    ],
    "viewer": [
        *(f"GET {path}" for path in ("/", "/health", "/sessions", "/sessions.csv", "/audit", "/audit.csv")),
        *(f"GET /sessions/{{session}}{part}" for part in ("", "/live", "/trend", "/report")),
        *(f"GET /api/v1/{path}" for path in ("units", "health", "sessions", "sessions/{session}", "audit")),
        *("GET /api/v1/sessions/{session}/certificates", "GET /api/v1/sessions/{session}/proposal", "POST /logout"),
        *("GET /sessions/{session}/what-if", "POST /sessions/{session}/what-if"),
        *("POST /api/v1/sessions/{session}/what-if", "GET /loops/{names:path}"),
    ],
    "engineer": [
        *("GET /plan", "POST /api/v1/sessions"),
        *(f"POST /api/v1/sessions/{{session}}/{action}" for action in ("stop", "reject")),
    ],
    "operator": [
        f"POST /api/v1/sessions/{{session}}/{action}" for action in ("approve", "accept", "rollback", "acknowledge")
    ],
}
ROUTES = {route: role for role, routes in NEEDS.items() for route in routes}
RANKS = [None, *ROLES]


def ask(client, route):
    """Session 7 does not exist, so whoever gets through changes nothing."""
    method, path = route.split()
    return client.request(method, path.replace(":path", "").format(session=7, name="missing.css", names="no/such"))


async def test_the_table_names_every_route(rigs):
    routes = iter_route_contexts(Web(rigs()).app.routes)
    served = {f"{method} {route.path}" for route in routes for method in route.methods}
    assert served - {"HEAD /openapi.json"} == set(ROUTES)


@pytest.mark.parametrize("way", ["by_token", "by_cookie"])
async def test_every_route_against_every_role(rigs, way):
    web = Web(rigs())
    for role in ROLES:
        for route, needed in ROUTES.items():
            answer = await ask(getattr(web, way)(role), route)
            assert (answer.status_code == 403) == (RANKS.index(role) < RANKS.index(needed)), (role, route)
            assert "next=" not in answer.headers.get("location", ""), (role, route)
            assert "www-authenticate" not in answer.headers, (role, route)
            assert answer.status_code < 500 or route == "GET /readyz", (role, route)


async def test_every_route_without_a_login(rigs):
    web = Web(rigs())
    token, link = (web.accounts.issue_token("operator", "test", kind=kind) for kind in ("api", "link"))
    strangers = [{}, {"Authorization": f"Bearer {link}"}, {"Cookie": f"tunegate_login={token}"}]
    for headers in strangers:
        for route, needed in ROUTES.items():
            answer = await ask(web.client(headers=headers), route)
            if route.startswith("GET") and "/api/" not in route:
                turned_away = answer.headers.get("location") == f"/login?next={answer.url.path}"
            else:
                turned_away = answer.status_code == 401 and "www-authenticate" in answer.headers
            assert turned_away == (needed is not None), route
            assert "frame-ancestors 'none'" in answer.headers["content-security-policy"], route
            assert answer.headers["x-content-type-options"] == "nosniff", route
            assert answer.headers["cache-control"] == "no-store" or "/static/" in answer.url.path, route


async def test_every_unsafe_route_needs_the_csrf_token_of_its_own_login(rigs):
    web = Web(rigs())
    client, other = web.by_cookie("operator"), web.by_cookie("operator")
    for wrong in ("", other.headers["X-CSRF-Token"]):
        client.headers["X-CSRF-Token"] = wrong
        for route in (route for route, needed in ROUTES.items() if needed and route.startswith("POST")):
            answer = await ask(client, route)
            assert answer.status_code == 403 and "CSRF" in answer.text, route
