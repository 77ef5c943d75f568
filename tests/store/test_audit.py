import sqlite3

import numpy as np
import pytest

from gateway.errors import InputError
from gateway.store.store import Store
from gateway.tuning.trace import Trace


@pytest.fixture
def store(tmp_path):
    opened = Store(tmp_path)
    for number in range(5):
        opened.audit.append("olga", "write", "rig", 1, new=number, note="'; DROP TABLE audit; -- é")
    yield opened
    opened.close()


def test_a_whole_chain_verifies(store):
    verdict = store.audit.verify()
    assert (verdict.entries, verdict.problem) == (5, None)
    assert store.audit.verify(verdict.head).problem is None


@pytest.mark.parametrize(
    ("statements", "complaint"),
    [
        (["UPDATE audit SET actor = 'erin' WHERE seq = 2"], "entry 2 was edited"),
        (["UPDATE audit SET data = '{}' WHERE seq = 5"], "entry 5 was edited"),
        (["DELETE FROM audit WHERE seq = 3"], "entry 3 is missing"),
        (["DELETE FROM audit WHERE seq = 1"], "entry 1 is missing"),
        (["DELETE FROM audit WHERE seq > 3"], "after 3 were cut off"),
        ([f"UPDATE audit SET seq = {a} WHERE seq = {b}" for a, b in ((0, 2), (2, 3), (3, 0))], "entry 2 was edited or"),
    ],
)
def test_tampering_is_found(store, statements, complaint):
    for statement in statements:
        store.database.execute(statement)
    assert complaint in store.audit.verify().problem
    store.audit.append("olga", "write")
    assert store.audit.verify().problem


def test_a_carefully_cut_tail_shows_against_the_logged_head(store):
    head = store.audit.verify().head
    store.database.execute("DELETE FROM audit WHERE seq > 3")
    store.database.execute("UPDATE sqlite_sequence SET seq = 3 WHERE name = 'audit'")
    assert store.audit.verify().problem is None
    assert "cut off" in store.audit.verify(head).problem


def test_a_newer_database_is_refused_untouched(tmp_path):
    Store(tmp_path).close()
    with sqlite3.connect(tmp_path / "tunegate.db") as connection:
        connection.execute("PRAGMA user_version = 99")
    connection.close()
    with pytest.raises(InputError, match="needs a newer tunegate"):
        Store(tmp_path)


def test_a_file_that_is_no_database_is_named(tmp_path):
    (tmp_path / "tunegate.db").write_text("hello, this is not SQLite" * 20)
    with pytest.raises(InputError, match=r"tunegate\.db: cannot be opened"):
        Store(tmp_path)


def test_a_trace_saved_in_pieces_comes_back_whole(store):
    session, trace = (
        store.sessions.create("rig", "running", {}),
        Trace(0.1, np.random.default_rng(0).random((1300, 5, 2))),
    )
    for start, stop in ((0, 3), (3, 512), (512, 700), (700, 1300)):
        store.traces.save(session, trace[:stop], start)
    assert np.array_equal(store.traces.load(session, 0.1, 2).data, trace.data)
