"""The state database: its schema, its version and its transactions."""

import hashlib
import json
import sqlite3
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from gateway.errors import InputError

FILE_NAME = "tunegate.db"
BACKUP_MARK = int.from_bytes(b"tgbk")
LOCK_PATIENCE = 2000
"""Milliseconds to wait for another process's transaction."""

MIGRATIONS = (
    """
    CREATE TABLE sessions (
        id INTEGER PRIMARY KEY AUTOINCREMENT,
        unit TEXT NOT NULL,
        state TEXT NOT NULL,
        plan TEXT NOT NULL,
        result TEXT NOT NULL DEFAULT '{}',
        ledger TEXT NOT NULL DEFAULT '{}',
        changed_at TEXT NOT NULL
    );
    CREATE INDEX sessions_by_state ON sessions (state);
    CREATE INDEX sessions_by_unit ON sessions (unit);
    CREATE TABLE documents (
        session INTEGER NOT NULL REFERENCES sessions,
        name TEXT NOT NULL,
        body TEXT NOT NULL,
        PRIMARY KEY (session, name)
    );
    CREATE TABLE traces (
        session INTEGER NOT NULL REFERENCES sessions,
        chunk INTEGER NOT NULL,
        samples BLOB NOT NULL,
        PRIMARY KEY (session, chunk)
    );
    CREATE TABLE pruned_traces (
        session INTEGER PRIMARY KEY REFERENCES sessions,
        at TEXT NOT NULL
    );
    CREATE TABLE acceptances (
        session INTEGER PRIMARY KEY REFERENCES sessions,
        at TEXT NOT NULL,
        health TEXT NOT NULL
    );
    CREATE TABLE audit (
        seq INTEGER PRIMARY KEY AUTOINCREMENT,
        at TEXT NOT NULL,
        actor TEXT NOT NULL,
        event TEXT NOT NULL,
        unit TEXT,
        session INTEGER,
        data TEXT NOT NULL,
        hash TEXT NOT NULL
    );
    CREATE INDEX audit_by_session ON audit (session);
    CREATE TABLE users (
        name TEXT PRIMARY KEY,
        role TEXT NOT NULL,
        password_hash TEXT,
        disabled INTEGER NOT NULL DEFAULT 0
    );
    CREATE TABLE tokens (
        id INTEGER PRIMARY KEY AUTOINCREMENT,
        digest TEXT NOT NULL UNIQUE,
        user TEXT NOT NULL REFERENCES users,
        kind TEXT NOT NULL,
        label TEXT NOT NULL,
        created_at TEXT NOT NULL,
        expires_at TEXT
    );
    """,
)
"""Entry k takes a database from version k to k + 1. Once released, an entry never changes."""


def now() -> datetime:
    return datetime.now(UTC)


def stamp(moment: datetime | None = None) -> str:
    """UTC text that sorts in time order."""
    return (moment or now()).astimezone(UTC).isoformat(timespec="milliseconds")


def canonical(value: Any) -> str:
    """JSON that is the same for the same value, so that it can be hashed."""
    return json.dumps(value, sort_keys=True, separators=(",", ":"), allow_nan=False)


def digest(value: Any) -> str:
    return hashlib.sha256(canonical(value).encode()).hexdigest()


class Database:
    """One connection, for one thread. A committed transaction survives a power cut."""

    def __init__(self, folder: Path | None, *, create: bool = True) -> None:
        """With no folder the database lives in memory, for rehearsals."""
        self.path = folder and folder / FILE_NAME
        self.failing = False
        """A transaction has failed, and no audit entry has been stored since."""
        self._on_commit: list[Callable[[], None]] = []
        try:
            if self.path and not self.path.exists():
                if not create:
                    raise InputError(f"{self.path}: no such database; name the state folder with --state")
                self.path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
                self.path.touch(mode=0o600)
            self._connection = sqlite3.connect(
                self.path or ":memory:", isolation_level=None, timeout=LOCK_PATIENCE / 1000
            )
            self._connection.row_factory = sqlite3.Row
            if self.execute("PRAGMA application_id").fetchone()[0] == BACKUP_MARK:
                raise InputError(f"{self.path}: is a backup; move it away and use `tunegate restore-backup`")
            for pragma in ("journal_mode = WAL", "synchronous = FULL", "foreign_keys = ON"):
                self.execute(f"PRAGMA {pragma}")
            self._migrate()
        except (OSError, sqlite3.Error) as error:
            raise InputError(f"{self.path}: cannot be opened as the state database: {error}") from error

    def execute(self, statement: str, *values: Any) -> sqlite3.Cursor:
        return self._connection.execute(statement, values)

    def newest(self, table: str, tests: dict[str, Any], limit: int) -> sqlite3.Cursor:
        """The rows that pass each SQL test whose value is not None, latest first."""
        given = {test: value for test, value in tests.items() if value is not None}
        query = f"SELECT * FROM {table} WHERE {' AND '.join(given) or 1} ORDER BY rowid DESC LIMIT ?"
        return self.execute(query, *given.values(), limit)

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """A nested one joins the outer one."""
        if self._connection.in_transaction:
            yield
            return
        try:
            # Waiting stops the event loop, so retries on a failing store would hold up every restore.
            self.execute(f"PRAGMA busy_timeout = {0 if self.failing else LOCK_PATIENCE}")
            self.execute("BEGIN IMMEDIATE")
            with self._connection:
                yield
            for effect in self._on_commit:
                effect()
        except sqlite3.OperationalError:
            self.failing = True
            raise
        finally:
            self._on_commit.clear()

    def once_committed(self, effect: Callable[[], None]) -> None:
        """Call inside a transaction, for what must not be said of a change that is never stored."""
        self._on_commit.append(effect)

    def close(self) -> None:
        self._connection.close()

    def _migrate(self) -> None:
        if self._version() == len(MIGRATIONS):
            return
        with self.transaction():
            if (version := self._version()) > len(MIGRATIONS):
                raise InputError(f"{self.path}: has version {version}, which needs a newer tunegate")
            for migration in MIGRATIONS[version:]:
                for statement in migration.split(";"):
                    self.execute(statement)
            self.execute(f"PRAGMA user_version = {len(MIGRATIONS)}")

    def _version(self) -> int:
        return self.execute("PRAGMA user_version").fetchone()[0]
