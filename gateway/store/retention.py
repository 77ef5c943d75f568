"""Prunes old traces, and remembers that it did. Nothing else is ever deleted."""

from collections.abc import Collection

from gateway.store.database import Database, canonical, stamp

BATCH = 16
"""Chunks of a trace."""


class Retention:
    def __init__(self, database: Database) -> None:
        self._database = database

    def prune_batch(self, states: Collection[str], before: str) -> bool:
        """Deletes a little of a session that has been in one of the states since before the stamp, if there is one."""
        execute = self._database.execute
        query = """SELECT id FROM sessions WHERE state IN (SELECT value FROM json_each(?)) AND changed_at < ?
            AND EXISTS (SELECT 1 FROM traces WHERE session = id) LIMIT 1"""
        found = execute(query, canonical(list(states)), before).fetchall()
        for (session,) in found:
            with self._database.transaction():
                execute("INSERT OR IGNORE INTO pruned_traces VALUES (?, ?)", session, stamp())
                batch = "SELECT rowid FROM traces WHERE session = ? ORDER BY chunk DESC LIMIT ?"
                execute(f"DELETE FROM traces WHERE rowid IN ({batch})", session, BATCH)
        return bool(found)

    def pruned_at(self, session: int) -> str | None:
        row = self._database.execute("SELECT at FROM pruned_traces WHERE session = ?", session).fetchone()
        return row and row[0]
