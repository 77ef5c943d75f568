import sqlite3
from contextlib import closing

import pytest

from gateway.store import database
from gateway.store.store import Store


def test_a_lock_raises_the_alarm_and_is_waited_for_only_once(tmp_path, monkeypatch):
    monkeypatch.setattr(database, "LOCK_PATIENCE", 20)
    with closing(Store(tmp_path)) as store, closing(sqlite3.connect(tmp_path / database.FILE_NAME)) as other:

        def last_patience():
            return store.database.execute("PRAGMA busy_timeout").fetchone()[0]

        other.execute("BEGIN IMMEDIATE")
        with pytest.raises(sqlite3.OperationalError):
            store.acceptances.save(1, {})
        assert store.audit.failing and last_patience() == 20
        store.audit.append_or_defer("gateway", "write")
        assert not store.audit.catch_up() and last_patience() == 0
        other.rollback()
        assert store.audit.catch_up()
        store.audit.append("gateway", "write")
        assert not store.audit.failing and last_patience() == 20 and store.audit.verify().entries == 2
