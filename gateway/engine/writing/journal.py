"""One session's record in the store: its state, result, ledger and audit entries."""

import sqlite3
from contextlib import suppress
from typing import Any

import structlog

from gateway.engine.documents import StoredSession
from gateway.engine.states import MOVES, State
from gateway.engine.writing.ledger import Ledger
from gateway.errors import AbortError, RefusedError
from gateway.store.accounts import GATEWAY
from gateway.store.database import canonical
from gateway.store.store import Store

log = structlog.get_logger()


class Journal:
    def __init__(self, store: Store, record: StoredSession) -> None:
        self.store, self.id, self.unit, self.plan = store, record.id, record.unit, record.plan
        self.state, self.result = record.state, record.result.model_copy(deep=True)
        self.ledger = Ledger.from_json(record.ledger, record.plan.start)

    def move(self, state: State, actor: str = GATEWAY, event: str = "state", **data: Any) -> None:
        """Makes the new state, the result, the ledger and the audit entry durable together."""
        sessions = self.store.sessions
        self.store.audit.catch_up()
        with self.store.database.transaction():
            if state not in MOVES.get(self.state, ()) or not sessions.move(self.id, self.state, state):
                raise RefusedError(f"session {self.id} is {self.state}, so it cannot become {state}")
            self._save_result()
            sessions.save_ledger(self.id, self.ledger.to_json())
            self.store.audit.append(actor, event, self.unit, self.id, state=state, **data)
        self.state = state

    def commit(self, actor: str, event: str, **data: Any) -> None:
        """Makes the ledger and an audit entry durable, or ends the session."""
        try:
            if not self.store.audit.catch_up():
                raise sqlite3.OperationalError("earlier entries are still waiting")
            with self.store.database.transaction():
                self.store.sessions.save_ledger(self.id, self.ledger.to_json())
                self.store.audit.append(actor, event, self.unit, self.id, **data)
        except sqlite3.Error as error:
            self.store.database.failing = True
            raise AbortError("audit", f"the audit log cannot be written: {error}") from error

    def note(self, actor: str, event: str, **data: Any) -> None:
        """An audit entry for what goes ahead even when the store fails."""
        self.store.audit.append_or_defer(actor, event, self.unit, self.id, **data)

    def save(self) -> None:
        """Stores the ledger and the result if it can. A restore must not wait for a broken disk."""
        if not self.store.audit.failing:
            with suppress(sqlite3.Error), self.store.database.transaction():
                self.store.sessions.save_ledger(self.id, self.ledger.to_json())
                self._save_result()

    def _save_result(self) -> None:
        """A figure that JSON cannot hold costs its own part of the result, and never the ledger or a restore."""
        result = self.result.to_json()
        try:
            self.store.sessions.save_result(self.id, result)
        except ValueError:
            kept = {key: part for key, part in result.items() if _storable(part)}
            log.error("result_not_finite", session=self.id, left_out=sorted(result.keys() - kept.keys()))
            self.store.sessions.save_result(self.id, kept)


def _storable(part: Any) -> bool:
    try:
        canonical(part)
    except ValueError:
        return False
    return True
