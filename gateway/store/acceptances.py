"""The health of a unit's loops at the moment when a proposal was accepted."""

import json
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

from gateway.store.database import Database, canonical, stamp


@dataclass(frozen=True)
class Acceptance:
    session: int
    unit: str
    state: str
    at: str
    health: dict[str, Any]
    """By loop name."""


class Acceptances:
    def __init__(self, database: Database) -> None:
        self._database = database

    def save(self, session: int, health: dict[str, Any]) -> None:
        with self._database.transaction():
            self._database.execute("REPLACE INTO acceptances VALUES (?, ?, ?)", session, stamp(), canonical(health))

    def latest(self, states: Collection[str]) -> list[Acceptance]:
        """For each unit, the last one among its sessions in these states."""
        query = """SELECT session, unit, state, max(at) AS at, health FROM acceptances JOIN sessions ON id = session
            WHERE state IN (SELECT value FROM json_each(?)) GROUP BY unit"""
        rows = self._database.execute(query, canonical(list(states)))
        return [Acceptance(**{**row, "health": json.loads(row["health"])}) for row in rows]
