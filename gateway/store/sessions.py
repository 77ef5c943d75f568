"""Sessions, with their plans, results, restore ledgers and bulky documents."""

import json
import sqlite3
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

from gateway.store.database import Database, canonical, digest, stamp


@dataclass(frozen=True)
class SessionRecord:
    id: int
    unit: str
    state: str
    plan: dict[str, Any]
    result: dict[str, Any]
    ledger: dict[str, Any]
    changed_at: str

    @classmethod
    def from_row(cls, row: sqlite3.Row) -> "SessionRecord":
        return cls(**{**row, **{name: json.loads(row[name]) for name in ("plan", "result", "ledger")}})

    @property
    def plan_hash(self) -> str:
        """Always computed from what is stored, so that an altered plan no longer matches its approval."""
        return digest([self.id, self.plan])

    @property
    def proposal_hash(self) -> str | None:
        changes = self.result.get("changes")
        return digest([self.plan_hash, changes]) if changes else None


class Sessions:
    def __init__(self, database: Database) -> None:
        self._database = database

    def create(self, unit: str, state: str, plan: dict[str, Any]) -> int:
        statement = "INSERT INTO sessions (unit, state, plan, changed_at) VALUES (?, ?, ?, ?) RETURNING id"
        return self._database.execute(statement, unit, state, canonical(plan), stamp()).fetchall()[0][0]

    def get(self, session: int) -> SessionRecord | None:
        row = self._database.execute("SELECT * FROM sessions WHERE id = ?", min(abs(session), 2**62)).fetchone()
        return SessionRecord.from_row(row) if row and row["id"] == session else None

    def find(
        self,
        *,
        unit: str | None = None,
        states: Collection[str] = (),
        since: str | None = None,
        until: str | None = None,
        before: int | None = None,
        limit: int = -1,
    ) -> list[SessionRecord]:
        """Newest first. `since` and `until` are stamps that bound the last change of state; `before` is an id."""
        tests = {"unit = ?": unit, "changed_at >= ?": since, "changed_at < ?": until, "id < ?": before}
        wanted = {"state IN (SELECT value FROM json_each(?))": canonical(list(states)) if states else None}
        rows = self._database.newest("sessions", tests | wanted, limit)
        return [SessionRecord.from_row(row) for row in rows]

    def with_unresolved(self) -> list[SessionRecord]:
        query = "SELECT * FROM sessions WHERE json_array_length(result, '$.unresolved') > 0"
        return [SessionRecord.from_row(row) for row in self._database.execute(query)]

    def move(self, session: int, old: str, new: str) -> bool:
        """Only one caller can make a given move, which is what makes an approval single-use."""
        statement = "UPDATE sessions SET state = ?, changed_at = ? WHERE id = ? AND state = ?"
        return self._database.execute(statement, new, stamp(), session, old).rowcount == 1

    def save_result(self, session: int, result: dict[str, Any]) -> None:
        self._database.execute("UPDATE sessions SET result = ? WHERE id = ?", canonical(result), session)

    def save_ledger(self, session: int, ledger: dict[str, Any]) -> None:
        self._database.execute("UPDATE sessions SET ledger = ? WHERE id = ?", canonical(ledger), session)

    def save_document(self, session: int, name: str, body: Any) -> None:
        self._database.execute("REPLACE INTO documents VALUES (?, ?, ?)", session, name, canonical(body))

    def document(self, session: int, name: str) -> Any:
        query = "SELECT body FROM documents WHERE session = ? AND name = ?"
        row = self._database.execute(query, session, name).fetchone()
        return row and json.loads(row[0])
