"""Keeps the ledger in step with the controller: every reading of a session passes through here."""

import time
from collections import deque
from collections.abc import Mapping
from datetime import datetime
from itertools import pairwise
from typing import TypeVar

from gateway.engine.clocks import Clock, WallClock
from gateway.engine.writing.attribution import Age, Look, Surprise, account
from gateway.engine.writing.cascades import held_as_manual
from gateway.engine.writing.journal import Journal
from gateway.engine.writing.ledger import Sent
from gateway.errors import AbortError, WriteFailedError
from gateway.links.unit_io import TRACKING_HINT, UnitIO
from gateway.store.accounts import GATEWAY
from gateway.store.database import now

PROMPT_SCANS, PROMPT_SECONDS, PROMPT_WHEN_PACED = 4, 0.25, 1.0
"""For so long after a write, a value part of the way to it is the controller's answer and not an operator's."""
RECENT_READINGS = 48
STALE_HOLDS, STALE_SECONDS = 3, 600.0
"""Unwatched for longer than both, a loop that the gateway closed is not opened again."""
Entry = TypeVar("Entry")


class Readings:
    def __init__(self, unit_io: UnitIO, journal: Journal) -> None:
        self._unit_io, self._journal, self._ledger, unit = unit_io, journal, journal.ledger, unit_io.unit
        self.clock: Clock = WallClock(unit.sample * unit_io.seconds, unit.scan_time * unit_io.seconds)
        self.values: Mapping[str, float] = {}
        self.plant_time = 0.0
        """Of those values, from an arbitrary start."""
        self.recent: deque[tuple[float, Mapping[str, float]]] = deque(maxlen=RECENT_READINGS)
        """Plant times and values, at least half a sample or a scan apart."""
        self.problems: dict[str, str] = {}
        """Why signals are missing from the last look."""
        self.surprises: list[Surprise] = []
        self._prompt = (
            PROMPT_WHEN_PACED if unit.paced else PROMPT_SECONDS + PROMPT_SCANS * unit.scan_time * unit_io.seconds
        )
        self._stale_after = max(STALE_HOLDS * unit.hold * unit_io.seconds, STALE_SECONDS)
        self._since: dict[Sent, tuple[float, float]] = {}
        """For each open write of this process: the monotonic time and the clock's, when it was sent or first shown."""
        self._undone: dict[str, tuple[float, float]] = {}
        """For each signal: the value that its latest undoing replaced, and the monotonic time."""
        self._unproved: dict[str, tuple[tuple[float, float], float]] = {}
        """For each signal whose write has shown since a PV last moved: its old and new value, and when it showed."""
        self._started, self._seen_at = time.monotonic(), -float("inf")
        if self._ledger.changes and self._ledger.written_at:
            age = (now() - datetime.fromisoformat(self._ledger.written_at)).total_seconds()
            self._ledger.stale |= abs(age) > self._stale_after

    async def look(self) -> Mapping[str, float]:
        """Reads the unit. A bad signal is left out, so that it holds up nothing but itself. Raises LinkError."""
        signals, asked = self._unit_io.restored_by, self.moment()
        readings = dict(zip(signals, await self._unit_io.channel.read(signals), strict=True))
        self.problems = {signal: each.problem for signal, each in readings.items() if each.problem}
        self.take_in({signal: each.value for signal, each in readings.items() if not each.problem}, asked)
        return self.values

    def moment(self) -> tuple[float, float]:
        return time.monotonic(), self.clock.now()

    def take_in(self, values: Mapping[str, float], asked: tuple[float, float]) -> None:
        """`asked` is the moment before the read went out: only what had happened by then is sure to show."""
        values = held_as_manual(self._unit_io.signal_map, values)
        self._remember(values, asked[1])
        # A signal that is readable again may be an output that a change of mode has frozen meanwhile.
        same_signals = values.keys() == self.values.keys()
        unproved = {}
        if any(values.get(pv) != self.values.get(pv) for pv in self._unit_io.pv):
            # If there is a cache, this is its first news since those writes showed.
            unproved, self._unproved = self._unproved, {}
        ledger, seen, self.values = self._ledger, time.monotonic(), values
        gap, self._seen_at = seen - self._seen_at, seen
        ledger.stale |= bool(ledger.changes) and self._stale_after < gap < float("inf")
        if not ledger.open and same_signals and self._as_known(values):
            return

        def age(sent: Sent) -> Age:
            wall, plant = self._since.get(sent, (self._started, None))
            scanned = plant is not None and self.clock.scanned_between(plant, asked[1])
            prompt = plant is not None and seen - wall <= self._prompt
            return Age(scanned, prompt, asked[0] - wall >= self._unit_io.write_window)

        hidden, theirs, count = [each for each in ledger.open if not each.shown], dict(ledger.theirs), len(ledger.open)
        # The scan that a write must survive is the one after it shows.
        look = Look(
            values,
            lambda sent: age(sent)._replace(scanned=False) if sent in hidden else age(sent),
            gap <= self._prompt,
            self._largest_step,
            self._within_window(self._undone),
            self._within_window(unproved),
        )
        found = account(ledger, self._unit_io.signal_map, look)
        self._since = {sent: self._since[sent] for sent in ledger.open if sent in self._since}
        self._since |= {sent: self.moment() for sent in hidden if sent.shown}
        self._unproved |= {sent.signal: ((sent.old, sent.new), seen) for sent in hidden if sent.shown}
        self.surprises += found
        if found or len(ledger.open) != count:
            self._journal.save()
        self._audit(found, [signal for signal, value in ledger.theirs.items() if theirs.get(signal) != value])

    def note_sent(self, sent: Sent) -> None:
        self._since[sent] = self.moment()
        if sent.restoring:
            self._undone[sent.signal] = sent.old, time.monotonic()

    def check(self) -> None:
        """Ends the session if anything has moved that the gateway did not move, or the interlock is set."""
        if self.surprises:
            order = ("watchdog", "operator", "unclear", "tracking", "controller")
            raise _error_for(min(self.surprises, key=lambda each: order.index(each.by)))
        if self.values.get(self._unit_io.interlock):
            raise AbortError("interlock", "the interlock is set; find out why on the plant before planning again")

    def _remember(self, values: Mapping[str, float], clock_time: float) -> None:
        unit = self._unit_io.unit
        self.plant_time = clock_time * unit.sample if unit.paced else clock_time / self._unit_io.seconds
        if not self.recent or self.plant_time - self.recent[-1][0] >= min(unit.sample / 2, unit.scan_time):
            self.recent.append((self.plant_time, values))

    def _within_window(self, timed: Mapping[str, tuple[Entry, float]]) -> dict[str, Entry]:
        earliest = self._seen_at - self._unit_io.write_window
        return {signal: entry for signal, (entry, at) in timed.items() if at > earliest}

    def _largest_step(self, signal: str) -> float:
        seen = [values[signal] for _, values in self.recent if values is not self.values and signal in values]
        return max((abs(new - old) for old, new in pairwise(seen)), default=0.0)

    def _as_known(self, values: Mapping[str, float]) -> bool:
        ledger = self._ledger
        if ledger.armed and values.get(self._unit_io.owner) != ledger.token:
            return False
        return all(values.get(signal) == value for signal, value in ledger.known.items())

    def _audit(self, found: list[Surprise], theirs: list[str]) -> None:
        for signal in theirs:
            value = self._ledger.theirs[signal]
            self._journal.note(GATEWAY, "left_alone", signal=signal, tag=self._unit_io.address(signal), value=value)
        for surprise in found:
            if surprise.by == "watchdog":
                self._journal.note(GATEWAY, "taken_over" if surprise.new else "watchdog_acted")


def _error_for(surprise: Surprise) -> AbortError:
    change = f"{surprise.signal} from {surprise.old:g} to {surprise.new:g}"
    match surprise.by:
        case "watchdog":
            return AbortError("watchdog", "the controller's watchdog took the unit back: it missed the heartbeat")
        case "operator":
            return AbortError("operator", f"someone else changed {change}")
        case "unclear":
            return AbortError("operator", f"the controller or someone else changed {change}")
        case "tracking":
            return AbortError("form", f"the controller changed {change}; {TRACKING_HINT}")
    return WriteFailedError(f"the controller did not keep a write: it changed {change}")
