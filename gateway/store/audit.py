"""The audit log. Each entry's hash covers the one before it, so the log can only be added to unnoticed."""

import json
import sqlite3
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import structlog

from gateway.store.database import Database, canonical, digest, stamp

GENESIS = "0" * 64
COLUMNS = ("seq", "at", "actor", "event", "unit", "session", "data")
log = structlog.get_logger()


def _link(previous: str, values: tuple[Any, ...]) -> str:
    return digest([previous, *map(str, values)])


@dataclass(frozen=True)
class ChainCheck:
    entries: int
    head: str
    problem: str | None = None


class AuditLog:
    def __init__(self, database: Database) -> None:
        self._database = database
        self._backlog: list[tuple[Any, ...]] = []
        self.counts: Counter[tuple[str, str]] = Counter()
        """Entries by unit and event since this process started."""

    @property
    def failing(self) -> bool:
        return self._database.failing

    def append(self, actor: str, event: str, unit: str | None = None, session: int | None = None, **data: Any) -> None:
        """Raises sqlite3.Error when the entry cannot be made durable."""
        self._insert((stamp(), actor, event, unit, session, canonical(data)))

    def append_or_defer(
        self, actor: str, event: str, unit: str | None = None, session: int | None = None, **data: Any
    ) -> None:
        """For what must happen anyway, such as a restore. Call it outside any transaction."""
        entry = (stamp(), actor, event, unit, session, canonical(data))
        try:
            if not self._backlog:
                self._insert(entry)
                return
        except sqlite3.Error:
            pass
        self._backlog.append(entry)
        log.error("audit_deferred", actor=actor, action=event, unit=unit, session=session, data=data)

    def catch_up(self) -> bool:
        """Writes what was deferred, and says whether the log is up to date. Call it outside any transaction."""
        try:
            while self._backlog:
                self._insert(self._backlog[0])
                del self._backlog[0]
        except sqlite3.Error:
            return False
        return True

    def entries(
        self,
        *,
        unit: str | None = None,
        session: int | None = None,
        actor: str | None = None,
        event: str | None = None,
        since: str | None = None,
        until: str | None = None,
        before: int | None = None,
        limit: int = -1,
    ) -> Iterator[dict[str, Any]]:
        """Newest first. `since` and `until` are stamps; `before` is a sequence number."""
        tests = {
            "unit = ?": unit,
            "session = ?": session,
            "actor = ?": actor,
            "event = ?": event,
            "at >= ?": since,
            "at < ?": until,
            "seq < ?": before,
        }
        for row in self._database.newest("audit", tests, limit):
            yield {**row, "data": json.loads(row["data"])}

    def events(self) -> list[str]:
        return [row[0] for row in self._database.execute("SELECT DISTINCT event FROM audit ORDER BY event")]

    def verify(self, head: str | None = None) -> ChainCheck:
        """`head` is a hash from the daemon's logs; the chain must still hold it."""
        previous, count, found = GENESIS, 0, head is None
        for row in self._database.execute("SELECT * FROM audit ORDER BY seq"):
            if row["seq"] != count + 1:
                return ChainCheck(count, previous, f"entry {count + 1} is missing")
            if row["hash"] != _link(previous, tuple(row[column] for column in COLUMNS)):
                return ChainCheck(count, previous, f"entry {row['seq']} was edited or moved")
            previous, count, found = row["hash"], count + 1, found or row["hash"] == head
        if self._highest_ever() > count:
            return ChainCheck(count, previous, f"the entries after {count} were cut off")
        return ChainCheck(count, previous, None if found else f"no entry has the hash {head}: the tail was cut off")

    def _highest_ever(self) -> int:
        row = self._database.execute("SELECT seq FROM sqlite_sequence WHERE name = 'audit'").fetchone()
        return row[0] if row else 0

    def _insert(self, entry: tuple[Any, ...]) -> None:
        try:
            with self._database.transaction():
                last = self._database.execute("SELECT hash FROM audit ORDER BY seq DESC LIMIT 1").fetchone()
                # Numbering past a cut tail leaves a gap, so that new entries cannot hide the cut.
                values = (self._highest_ever() + 1, *entry)
                head = _link(last[0] if last else GENESIS, values)
                self._database.execute("INSERT INTO audit VALUES (?, ?, ?, ?, ?, ?, ?, ?)", *values, head)
                self._database.once_committed(partial(self._announce, values, head))
        except sqlite3.Error:
            self._database.failing = True
            raise

    def _announce(self, values: tuple[Any, ...], head: str) -> None:
        self._database.failing = False
        _, _, actor, event, unit, session, data = values
        self.counts[unit or "", event] += 1
        log.info(
            "audit",
            seq=values[0],
            head=head,
            actor=actor,
            action=event,
            unit=unit,
            session=session,
            data=json.loads(data),
        )
