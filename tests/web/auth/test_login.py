import asyncio
import threading
from datetime import timedelta

import pytest
from argon2 import PasswordHasher

from gateway.store import accounts, passwords
from gateway.web.auth.access import COOKIE, csrf_token
from gateway.web.auth.throttle import IN_ALL, PER_ADDRESS, PER_NAME, WINDOW, Throttle
from tests.support.web import Web

PASSWORD = "a long test phrase"


@pytest.fixture
async def web(rigs, monkeypatch):
    monkeypatch.setattr(passwords, "HASHER", PasswordHasher(time_cost=1, memory_cost=64, parallelism=1))
    return Web(rigs(), passwords.hash_password(PASSWORD))


def log_in(client, **fields):
    return client.post("/login", data={"name": "viewer", "password": PASSWORD} | fields)


async def works(client):
    return (await client.get("/api/v1/units")).is_success


async def test_login_and_logout(web):
    client = web.client(headers={"Origin": "http://127.0.0.1"})
    answer = await log_in(client, next="/audit?unit=rig")
    assert answer.headers["location"] == "/audit?unit=rig" and await works(client)
    assert {"HttpOnly", "SameSite=lax", "Max-Age=43200"} <= set(answer.headers["set-cookie"].split("; "))
    cookie = client.cookies[COOKIE]
    assert (await client.post("/logout", data={"csrf": csrf_token(cookie)})).status_code == 303
    assert not await works(web.client(cookies={COOKIE: cookie}))
    assert [each["event"] for each in web.rig.store.audit.entries(actor="viewer")] == ["logged_out", "logged_in"]


async def test_login_leads_only_to_local_pages(web):
    for target in ("//site.invalid", "/\\site.invalid", "/\t/site.invalid", "https://site.invalid", "/a\n"):
        assert (await log_in(web.client(), next=target)).headers["location"] == "/"


async def test_unknown_users_and_wrong_passwords_look_alike(web):
    web.accounts.add("program", "viewer", "test")
    answers = [await log_in(web.client(), name=name, password="") for name in ("viewer", "program", "nobody\0")]
    assert {(each.status_code, each.text) for each in answers} == {(401, answers[0].text)}
    assert [each["data"]["name"] for each in web.rig.events("login_failed")] == ["viewer", None, None]


@pytest.mark.parametrize("ending", ["password", "disabled", "expired", "revoked"])
async def test_a_login_ends(web, monkeypatch, ending):
    await log_in(client := web.client())
    assert await works(client)
    later = accounts.stamp(accounts.now() + accounts.LOGIN_LIFETIME + timedelta(seconds=1))
    {
        "password": lambda: web.accounts.set_password("viewer", passwords.hash_password(PASSWORD * 2), "test"),
        "disabled": lambda: web.accounts.disable("viewer", "test"),
        "expired": lambda: monkeypatch.setattr(accounts, "stamp", lambda: later),
        "revoked": lambda: web.accounts.revoke(web.accounts.tokens()[0]["id"], "test"),
    }[ending]()
    assert not await works(client)


async def test_the_loop_runs_during_a_hash_and_a_new_password_overtakes_it(web, monkeypatch):
    begun, release = threading.Event(), threading.Event()
    monkeypatch.setattr(passwords, "matches", lambda *_: begun.set() or release.wait(10))
    attempt = asyncio.create_task(log_in(web.client()))
    await asyncio.to_thread(begun.wait, 10)
    web.accounts.set_password("viewer", passwords.hash_password(PASSWORD * 2), "test")
    release.set()
    assert (await attempt).status_code == 401


async def test_a_link_works_once(web):
    link = f"/login/once?code={web.accounts.issue_token('operator', 'test', kind='link')}"
    first, second = web.client(), web.client()
    assert [(await each.get(link)).status_code for each in (first, second)] == [303, 401]
    assert await works(first) and not await works(second)


async def test_guessing_is_throttled_even_in_parallel(web):
    answers = await asyncio.gather(*(log_in(web.client(), password="wrong") for _ in range(PER_NAME + 3)))
    assert sorted(each.status_code for each in answers) == [401] * PER_NAME + [429] * 3
    assert 0 < int((await log_in(web.client())).headers["retry-after"]) <= WINDOW
    assert (await log_in(web.client(), name="operator")).status_code == 303


def test_the_throttle_is_bounded_and_forgets_in_time():
    clock = [0.0]
    throttle = Throttle(lambda: clock[0])
    assert sum(not throttle.admit("a", f"name {i}") for i in range(100)) == PER_ADDRESS
    assert sum(not throttle.admit(f"address {i}", "name") for i in range(2 * IN_ALL)) == IN_ALL - PER_ADDRESS
    clock[0] = WINDOW
    assert throttle.admit("a", "name") == 0


async def test_other_sites_cannot_log_in_or_rebind(web):
    for origin in ("http://site.invalid", "http://127.0.0.1:81", "null"):
        answer = await log_in(web.client(headers={"Origin": origin}))
        assert answer.status_code == 403 and "set-cookie" not in answer.headers
    hosts = {"site.invalid": 421, "127.0.0.1.site.invalid": 421, "[": 421, "localhost:8470": 200, "[::1]:8470": 200}
    assert {host: (await web.client().get("/metrics", headers={"Host": host})).status_code for host in hosts} == hosts
