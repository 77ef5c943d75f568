from contextlib import closing
from datetime import timedelta

import pytest
from typer.testing import CliRunner

from gateway.app.demo.accounts import demo_tokens
from gateway.cli.accounts import app
from gateway.errors import InputError
from gateway.store.passwords import hash_password, matches
from gateway.store.store import Store
from tests.support.sites import small_site


@pytest.fixture
def store(tmp_path):
    with closing(Store(tmp_path)) as opened:
        yield opened


def test_the_commands(store, tmp_path):
    def run(line, typed=None):
        return CliRunner().invoke(app, [*line.split(), "--state", str(tmp_path)], typed, catch_exceptions=False).stdout

    accounts = store.accounts
    run("user add olga --role operator --password-stdin", "the first phrase\n")
    first = accounts.password_hash("olga")
    run("user password olga --password-stdin", "crème brûlée at six\r\n")
    assert first.startswith("$argon2id$") and matches(accounts.password_hash("olga"), "crème brûlée at six")
    revoked, kept = run("token create olga --days 2 --label historian").strip(), run("token create olga").strip()
    assert "historian" in run("token list") and kept not in run("token list")
    run("token revoke 1")
    assert not accounts.authenticate(revoked) and accounts.authenticate(kept).role == "operator"
    stored = b"".join(file.read_bytes() for file in tmp_path.iterdir())
    assert kept.encode() not in stored and b"first phrase" not in stored
    run("user disable olga")
    assert not accounts.authenticate(kept) and not accounts.password_hash("olga") and "disabled" in run("user list")
    assert store.audit.verify().problem is None


def test_there_is_no_default_account_or_password(store):
    assert store.accounts.users() == []
    store.accounts.add("olga", "operator", "test")
    assert store.accounts.password_hash("olga") is None


def test_a_token_expires(store):
    store.accounts.add("olga", "operator", "test")
    assert not store.accounts.authenticate(store.accounts.issue_token("olga", "test", lifetime=timedelta(0)))
    assert store.accounts.tokens() == []


def test_bad_input_is_refused(store):
    for name in ("", " olga", "a\nb", "x" * 81, "tunegate", "local:root", "\udc80"):
        with pytest.raises(InputError, match="user name"):
            store.accounts.add(name, "viewer", "test")
    for password in ("", "short", "x" * 257):
        with pytest.raises(InputError, match="12 to 256"):
            hash_password(password)
    with pytest.raises(InputError, match="no token"):
        store.accounts.revoke(10**30, "test")


def test_the_demo_takes_back_its_own_tokens_and_logins(store):
    with demo_tokens(store) as outer:
        with demo_tokens(store) as inner:
            cookie = store.accounts.redeem(inner.link)
            assert store.accounts.authenticate(cookie, "login") != store.accounts.authenticate(inner.engineer)
        assert not store.accounts.authenticate(cookie, "login") and store.accounts.authenticate(outer.operator)
    assert store.accounts.tokens() == []


async def test_the_demo_stays_out_of_a_real_plants_state(rigs):
    simulated, real = rigs(), small_site()
    del real["unit"][0]["simulator"]
    await simulated.plan()
    with demo_tokens(simulated.store):
        assert simulated.store.accounts.users()
    await (rig := rigs(real, controller=small_site())).plan()
    with pytest.raises(InputError, match="has no simulator"), demo_tokens(rig.store):
        pass
    assert rig.store.accounts.users() == []
