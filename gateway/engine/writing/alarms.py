"""Units that may have been left changed. Each stays an alarm until it is restored, or an operator acknowledges it."""

import sqlite3
from collections.abc import Sequence
from typing import Any, NamedTuple

from gateway.engine.documents import StoredSession, Unrestored
from gateway.engine.states import AFTER_UNDO
from gateway.engine.writing.journal import Journal
from gateway.engine.writing.ledger import Ledger
from gateway.errors import RefusedError
from gateway.store.accounts import GATEWAY
from gateway.store.store import Store


class Alarm(NamedTuple):
    unit: str
    session: int
    text: str
    standing: bool
    """The gateway has stopped trying, so only an operator can end it."""


def in_words(unresolved: Sequence[Unrestored]) -> str:
    def one(entry: Unrestored) -> str:
        labelled = {"was": entry.was, "the gateway wrote": entry.written, "it was left at": entry.now}
        values = ", ".join(f"{label} {value:.6g}" for label, value in labelled.items() if value is not None)
        return f"{entry.signal} ({entry.tag}) {values}: {entry.why}."

    return " ".join(map(one, unresolved))


class Alarms:
    def __init__(self, store: Store) -> None:
        self._store = store
        self.stranded: dict[int, tuple[Journal, str]] = {}
        """Sessions that cannot be restored under this site file, each with the reason."""
        self._unresolved: dict[int, Alarm] = {}
        for record in store.sessions.with_unresolved():
            self.note(Journal(store, StoredSession.of(record)))

    def standing(self) -> list[Alarm]:
        advice = "Mend that and start the gateway again, or check these at the controller and acknowledge."
        stranded = [
            Alarm(journal.unit, number, f"{why}. {advice} {in_words(_written(journal, 'not restored'))}", True)
            for number, (journal, why) in self.stranded.items()
        ]
        return [*stranded, *self._unresolved.values()]

    def note(self, journal: Journal) -> None:
        """Call when a session has come to rest."""
        if unresolved := journal.result.unresolved:
            self._unresolved[journal.id] = Alarm(journal.unit, journal.id, in_words(unresolved), True)

    def strand(self, journal: Journal, why: str) -> None:
        """Holds the unit with no write at all. A session that had changed nothing just ends."""
        if journal.ledger.changes:
            self.stranded[journal.id] = journal, why
            journal.note(GATEWAY, "restore_failed", cause=why)
            return
        try:
            _end(journal, GATEWAY, "state", why)
        except sqlite3.Error:
            # A full disk must not keep the daemon from starting, and restoring the other units.
            self.stranded[journal.id] = journal, why

    def acknowledge(self, journal: Journal, user: str, comment: str) -> None:
        """The values go into the audit log, and the gateway leaves the unit as it is."""
        if journal.id in self.stranded:
            why, values = self.stranded[journal.id][1], _keep_acknowledged(journal, _written(journal, "not restored"))
            _end(journal, user, "acknowledged", f"the unit was not restored: {why}", values=values, comment=comment)
            del self.stranded[journal.id]
        elif journal.id in self._unresolved:
            values, journal.result.unresolved = _keep_acknowledged(journal, journal.result.unresolved), []
            with self._store.database.transaction():
                self._store.sessions.save_result(journal.id, journal.result.to_json())
                self._store.audit.append(user, "acknowledged", journal.unit, journal.id, values=values, comment=comment)
            del self._unresolved[journal.id]
        else:
            raise RefusedError(f"session {journal.id} has no alarm to acknowledge")


def _keep_acknowledged(journal: Journal, values: list[Unrestored]) -> list[dict[str, Any]]:
    """A session can raise an alarm more than once: in its experiment, its accept and its rollback."""
    journal.result.acknowledged = [*journal.result.acknowledged, *values]
    return [each.to_json() for each in values]


def _written(journal: Journal, why: str) -> list[Unrestored]:
    tags = {each.signal: each.tag for each in journal.plan.writes}
    last = journal.ledger.written()
    return [
        Unrestored(signal=signal, tag=tags.get(signal, ""), was=was, written=last[signal], now=None, why=why)
        for signal, was in journal.ledger.was().items()
    ]


def _end(journal: Journal, actor: str, event: str, reason: str, **data: Any) -> None:
    journal.result.cause, journal.result.reason = "restart", reason
    journal.ledger = Ledger()
    journal.move(AFTER_UNDO[journal.state], actor, event, **data)
