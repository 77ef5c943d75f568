"""Tells the history of settings what the gateway itself has done, so that it never passes for a change by hand."""

import sqlite3
from collections.abc import Iterable, Mapping
from contextlib import suppress

from gateway.engine.documents import StoredSession
from gateway.engine.states import State
from gateway.engine.writing.alarms import Alarm
from gateway.engine.writing.journal import Journal
from gateway.links.unit_io import UnitIO
from gateway.monitor.history import SettingsHistory
from gateway.store.store import Store


def note_retuning(history: SettingsHistory, unit_io: UnitIO, journal: Journal) -> None:
    """For a session that has been applied or rolled back."""
    changes = journal.result.changes
    old, new = {each.signal: each.old for each in reversed(changes)}, {each.signal: each.new for each in changes}
    if journal.state == State.APPLIED:
        history.note_written(unit_io, old, new, "accepted", journal.id)
    else:
        history.note_written(unit_io, new, old, "rolled_back", journal.id)


def catch_up_history(
    history: SettingsHistory, units: Mapping[str, UnitIO], store: Store, alarms: Iterable[Alarm]
) -> None:
    """An earlier process may have ended before it could note its last change."""
    for alarm in alarms:
        history.note_unrestored(alarm.unit, alarm.session)
    with suppress(sqlite3.Error):
        for each in store.acceptances.latest((State.APPLIED, State.ROLLED_BACK)):
            noted = history.of(units[each.unit]) if each.unit in units else []
            if noted and (record := store.sessions.get(each.session)) and record.changed_at >= noted[-1].at:
                note_retuning(history, units[each.unit], Journal(store, StoredSession.of(record)))
