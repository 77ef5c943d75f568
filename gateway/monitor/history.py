"""Each unit's settings between sessions, and whose doing each change was. The audit log keeps them."""

import sqlite3
from collections import Counter, defaultdict, deque
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import structlog

from gateway.links.unit_io import UnitIO, Values
from gateway.store.accounts import GATEWAY
from gateway.store.audit import AuditLog
from gateway.store.database import digest, stamp

NOTED, BY_HAND = "settings_noted", "changed_by_hand"
"""The audit events: one with all of a unit's settings, and one for each tag that was changed at the controller."""
KEPT = 100
"""Entries of a unit in memory."""
Cause = Literal["found", "hand", "unwatched", "accepted", "rolled_back", "unrestored"]
"""`unwatched` is by hand too, before the daemon started. `unrestored` is what a session could not put back."""
HAND_CAUSES = ("hand", "unwatched")
log = structlog.get_logger()


@dataclass(frozen=True)
class Noted:
    at: str
    session: int | None
    cause: Cause
    values: Values
    """By signal, as the tags hold them."""
    mapping: str
    """Stands for the tags and their scales. Values under two mappings cannot be compared."""


class SettingsHistory:
    def __init__(self, audit: AuditLog) -> None:
        self._audit = audit
        self._last_read: dict[str, Values] = {}
        self._watched: set[str] = set()
        self._unrestored: dict[str, int] = {}
        self._mappings: dict[str, str] = {}
        self.hand_changes: Counter[tuple[str, int]] = Counter()
        """By unit and loop index, since this process started."""

    @cached_property
    def _noted(self) -> defaultdict[str, deque[Noted]]:
        noted: defaultdict[str, deque[Noted]] = defaultdict(lambda: deque(maxlen=KEPT))
        try:
            for entry in self._audit.entries(event=NOTED):
                if len(own := noted[entry["unit"]]) < KEPT:
                    own.appendleft(Noted(entry["at"], entry["session"], **entry["data"]))
        except (sqlite3.Error, ValueError, TypeError):
            log.exception("settings_history_unread")
        return noted

    def of(self, unit_io: UnitIO) -> list[Noted]:
        """Oldest first, and only since the site file last changed what the tags mean."""
        noted, mapping = list(self._noted[unit_io.unit.name]), self._mapping(unit_io)
        return noted[max((k + 1 for k, each in enumerate(noted) if each.mapping != mapping), default=0) :]

    def see(self, unit_io: UnitIO, reading: Values) -> None:
        """Takes a reading that no session overlapped."""
        name, values = unit_io.unit.name, {signal: reading[signal] for signal in unit_io.slots.values()}
        if reading.get(unit_io.owner):
            # Another gateway is making its trials.
            return
        # Waiting for a second reading joins a gain with its reset time, and leaves out a gain that never rests.
        steady, self._last_read[name] = self._last_read.get(name) == values, values
        if not self.of(unit_io):
            self._note(unit_io, values, "found")
        elif steady and name in self._unrestored:
            self._note(unit_io, values, "unrestored", self._unrestored.pop(name))
        elif steady:
            self._note_by_hand(unit_io, values)
        if not self._differing(unit_io, values):
            self._watched.add(name)

    def note_written(self, unit_io: UnitIO, old: Values, new: Values, cause: Cause, session: int) -> None:
        """A session has taken the unit from `old` to `new`, for good."""
        self._last_read.pop(unit_io.unit.name, None)
        if self.of(unit_io) and self._differing(unit_io, new):
            self._note_by_hand(unit_io, old)
            self._note(unit_io, new, cause, session)

    def note_unrestored(self, unit: str, session: int) -> None:
        """What the unit is next seen to hold may be that session's doing."""
        self._unrestored[unit] = session

    def _mapping(self, unit_io: UnitIO) -> str:
        if (name := unit_io.unit.name) not in self._mappings:
            tags = {signal: unit_io.tags[signal] for signal in unit_io.slots.values()}
            places = {signal: [unit_io.location(signal), tag.scale, tag.offset] for signal, tag in tags.items()}
            self._mappings[name] = digest(places)[:12]
        return self._mappings[name]

    def _differing(self, unit_io: UnitIO, values: Values) -> list[str]:
        known = self._noted[unit_io.unit.name][-1].values
        return [each for each, was in known.items() if not unit_io.same(each, was, values.get(each, was))]

    def _note_by_hand(self, unit_io: UnitIO, values: Values) -> None:
        name, changed = unit_io.unit.name, self._differing(unit_io, values)
        for signal in changed:
            old, tag = self._noted[name][-1].values[signal], unit_io.location(signal)
            self._audit.append_or_defer(GATEWAY, BY_HAND, name, signal=signal, tag=tag, old=old, new=values[signal])
        self.hand_changes.update({(name, unit_io.places[signal].row) for signal in changed})
        self._note(unit_io, values, "hand" if name in self._watched else "unwatched")

    def _note(self, unit_io: UnitIO, values: Values, cause: Cause, session: int | None = None) -> None:
        name, mapping = unit_io.unit.name, self._mapping(unit_io)
        if cause != "found":
            if not (changed := self._differing(unit_io, values)):
                return
            values = {**self._noted[name][-1].values, **{signal: values[signal] for signal in changed}}
        self._noted[name].append(Noted(stamp(), session, cause, values, mapping))
        self._audit.append_or_defer(GATEWAY, NOTED, name, session, cause=cause, values=values, mapping=mapping)
