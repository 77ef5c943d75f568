"""All loops of a site: their samples, their health, their advice and their running settings."""

import asyncio
import itertools
from collections import Counter
from collections.abc import Awaitable, Callable, Container, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict
from functools import partial
from typing import Any

import structlog

from gateway.errors import RefusedError
from gateway.links.unit_io import UnitIO
from gateway.monitor.adviser import Adviser, Consult
from gateway.monitor.history import SettingsHistory
from gateway.monitor.loop import watched_loops
from gateway.monitor.poller import Poller
from gateway.store.audit import AuditLog
from gateway.tuning.settings import Settings

ROUND = 60.0
"""Seconds in which even a large site has each loop assessed, and each unit's settings read."""
LOOK_EVERY = 10
"""Periods between looks for a unit whose advice is due."""
RESTART_PAUSE = 5.0
log = structlog.get_logger()


class Monitor:
    def __init__(
        self, units: Mapping[str, UnitIO], held: Container[str], period: float, consult: Consult, audit: AuditLog
    ) -> None:
        """`held` has the names of the units that sessions hold, at any moment. `period` is in seconds."""
        self._held, self._period, self._consult = held, period, consult
        self.advisers = {name: Adviser(unit_io) for name, unit_io in units.items()}
        self._by_unit = {name: watched_loops(adviser) for name, adviser in self.advisers.items()}
        self.loops = [each for loops in self._by_unit.values() for each in loops]
        self._by_connection: dict[str, list[UnitIO]] = {}
        for unit_io in units.values():
            self._by_connection.setdefault(unit_io.channel.name, []).append(unit_io)
        self.pollers = {
            name: Poller(group[0].channel, [each for one in group for each in self._by_unit[one.unit.name]], held)
            for name, group in self._by_connection.items()
        }
        self.settings: dict[str, Settings] = {}
        """By unit, as last read outside a session."""
        self.history = SettingsHistory(audit)
        self._releases: Counter[str] = Counter()

    async def run(self) -> None:
        duties: list[Callable[[], Awaitable[None]]] = [poller.run for poller in self.pollers.values()]
        duties += [partial(self._follow_settings, group) for group in self._by_connection.values()]
        await asyncio.gather(*map(keep_running, [*duties, self._assess, self._advise]))

    def health_of(self, unit: str) -> dict[str, Any]:
        """As JSON, by loop name."""
        return {each.loop.name: each.health and asdict(each.health) for each in self._by_unit[unit]}

    def released(self, unit: str) -> None:
        """A session has let go of the unit, so a reading that is under way may hold its trial."""
        self._releases[unit] += 1

    def forget(self, unit: str) -> None:
        """What was seen under other settings says nothing about the unit now."""
        self.settings.pop(unit, None)
        self.advisers[unit].forget()
        for each in self._by_unit[unit]:
            each.forget()

    async def learn(self) -> None:
        """Fits the units that have enough new setpoint changes, one at a time."""
        for name, adviser in self.advisers.items():
            if adviser.due and name not in self._held:
                with suppress(RefusedError):
                    await adviser.learn(self._consult)

    async def _advise(self) -> None:
        while True:
            await asyncio.sleep(min(LOOK_EVERY * self._period, ROUND))
            await self.learn()

    async def _assess(self) -> None:
        for each in itertools.cycle(self.loops):
            await asyncio.sleep(min(self._period, ROUND / len(self.loops)))
            if each.unit not in self._held:
                try:
                    each.assess()
                except Exception:
                    # One loop's strange data must not keep the others from their turn.
                    log.exception("assessment_failed", unit=each.unit, loop=each.loop.name)

    async def _follow_settings(self, group: Sequence[UnitIO]) -> None:
        for unit_io in itertools.cycle(group):
            await asyncio.sleep(min(self._period, ROUND / len(group)))
            await self.read_settings(unit_io)

    async def read_settings(self, unit_io: UnitIO) -> None:
        """Does nothing if a session holds the unit at any time during the reading."""
        name = unit_io.unit.name
        if name in self._held:
            return
        releases = self._releases[name]
        try:
            values = await unit_io.snapshot()
            if name not in self._held and releases == self._releases[name]:
                self.history.see(unit_io, values)
                self.settings[name] = unit_io.settings(values)
                self.advisers[name].note_settings(self.settings[name])
        except RefusedError:
            self.settings.pop(name, None)


async def keep_running(duty: Callable[[], Awaitable[None]]) -> None:
    """A background duty that fails is logged and started again, rather than lost in silence."""
    while True:
        try:
            await duty()
        except Exception:
            log.exception("duty_failed")
            await asyncio.sleep(RESTART_PAUSE)
