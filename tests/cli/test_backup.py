import shutil
import sqlite3
from contextlib import closing

import pytest

from gateway.cli.backup import backup, restore_backup
from gateway.engine.states import AFTER_UNDO
from gateway.errors import CommandFailedError, InputError
from gateway.store.store import Store
from tests.support.processes import Deployment, tunegate, wait_for
from tests.support.rig import Rig
from tests.support.sites import small_site


@pytest.fixture
def saved(tmp_path):
    with closing(Store(tmp_path / "old")) as store:
        for name in ("olga", "emil"):
            store.accounts.add(name, "operator", "test")
        backup(tmp_path / "odd ?#% name.db", tmp_path / "old")
    return tmp_path / "odd ?#% name.db"


def alter(file, statement):
    with closing(sqlite3.connect(file, isolation_level=None)) as connection:
        connection.execute(statement)


async def test_a_backup_from_a_running_session_restores_and_writes_nothing(tmp_path, capsys):
    data = small_site()
    del data["unit"][0]["loop"][0]["load_step"]
    old, file = Rig(data, tmp_path / "old"), tmp_path / "backup.db"

    def back_up_and_stop():
        backup(file, old.state)
        old.gateway.stop(old.session, "olga")

    old.once(lambda: old["flow.sp"] == 52, back_up_and_stop)
    await old.run()
    await old.close()
    assert file.stat().st_mode & 0o777 == 0o600

    restore_backup(file, tmp_path / "new")
    assert "rig.flow.sp (nsu=urn:tunegate:sim;s=flow.sp) = 50" in capsys.readouterr().out
    new = Rig(None, tmp_path / "new")
    # Someone has since chosen the very value that the ledger would take for the gateway's own.
    new["flow.sp"] = 52
    await new.gateway.stop_all()
    assert new["flow.sp"] == 52
    assert new.events("abandoned")[0]["data"]["ledger"]["changes"] == [{"signal": "rig.flow.sp", "old": 50, "new": 52}]
    assert new.store.audit.verify().problem is None
    await new.close()


@pytest.mark.slow
def test_the_commands_beside_a_daemon_in_mid_session(tmp_path):
    data, file, new = small_site(protocol="modbus"), tmp_path / "backup.db", tmp_path / "new"
    data["unit"][0]["hold"] = 600.0
    with Deployment(tmp_path, data) as site:
        site.start("sim", "serve")
        session = site.begin()
        wait_for(lambda: any(entry["data"].get("signal") == "rig.flow.sp" for entry in site.api("/audit")))
        head = tunegate("backup", file, "--state", site.state).stdout.split()[-1]
        refused = tunegate("restore-backup", file, "--state", site.state)
        assert refused.returncode == 1 and "a daemon is using" in refused.stderr
    done = tunegate("restore-backup", file, "--state", new, "--head", head)
    assert f"Session {session} on unit rig is now aborted" in done.stdout, done.stderr
    assert tunegate("audit", "verify", "--state", new, "--head", head).returncode == 0


@pytest.mark.parametrize(("before", "after"), [*AFTER_UNDO.items(), ("planned", "expired"), ("applied", "applied")])
async def test_no_session_comes_back_able_to_write(rigs, tmp_path, before, after):
    rig = rigs()
    plan = rig.store.sessions.get(await rig.plan()).plan
    with closing(Store(tmp_path / "old")) as store:
        session = store.sessions.create("rig", before, plan)
        if before in AFTER_UNDO:
            store.sessions.save_ledger(session, {"changes": [{"signal": "x", "old": 1, "new": 2}], "token": 7})
    backup(tmp_path / "backup.db", tmp_path / "old")
    restore_backup(tmp_path / "backup.db", tmp_path / "new")
    with closing(Store(tmp_path / "new")) as store:
        record = store.sessions.get(session)
    assert record.state == after and not record.ledger.get("changes") and not record.ledger.get("token")


def test_a_backup_copied_into_place_by_hand_is_refused(tmp_path, saved):
    shutil.copy(saved, tmp_path / "tunegate.db")
    with pytest.raises(InputError, match="restore-backup"):
        Store(tmp_path)


def test_nothing_is_overwritten(tmp_path, saved):
    (tmp_path / "tunegate.db-wal").touch()
    for command, state in ((backup, tmp_path / "old"), (restore_backup, tmp_path / "old"), (restore_backup, tmp_path)):
        with pytest.raises(InputError, match="exists already"):
            command(saved, state)


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda file: alter(file, "UPDATE audit SET actor = 'other' WHERE seq = 1"), "entry 1 was edited"),
        (lambda file: alter(file, "PRAGMA user_version = 999"), "needs a newer tunegate"),
        (lambda file: file.write_bytes(file.read_bytes()[:9000]), "malformed"),
        (lambda file: file.write_bytes(file.read_bytes()[:-4096] + bytes(4096)), "damaged|malformed"),
        (lambda file: file.write_text("not a database " * 20), "not a database"),
        (lambda file: file.write_text(""), "was not made by"),
        (lambda file: file.unlink(), "no such file"),
    ],
)
def test_a_bad_backup_leaves_no_state(tmp_path, saved, damage, cause):
    damage(saved)
    with pytest.raises((CommandFailedError, InputError), match=cause):
        restore_backup(saved, tmp_path / "new")
    assert not list(tmp_path.glob("new/**/*.db*"))


def test_the_backup_must_hold_the_given_head(tmp_path, saved):
    with pytest.raises(CommandFailedError, match="no entry has the hash"):
        restore_backup(saved, tmp_path / "new", head="f" * 64)


def test_a_broken_chain_is_not_saved(tmp_path, saved):
    alter(tmp_path / "old" / "tunegate.db", "DELETE FROM audit WHERE seq = 1")
    with pytest.raises(CommandFailedError, match="entry 1 is missing"):
        backup(tmp_path / "second.db", tmp_path / "old")
    assert not (tmp_path / "second.db").exists()
