"""What the monitor learns of one unit from its operators' setpoint changes."""

from collections.abc import Awaitable, Callable, Sequence

from gateway.links.unit_io import UnitIO, Values
from gateway.methods.observe.advice import Advice, lacking_moves
from gateway.methods.observe.stretches import Stretch, Stretches
from gateway.monitor.window import Sample
from gateway.tuning.health.assessment import FAILURE_CODES
from gateway.tuning.settings import Settings

Consult = Callable[[UnitIO, Values, Sequence[Stretch], tuple[int, ...]], Awaitable[Advice]]
"""Computes away from the event loop, from the unit's present values, its stretches and their moves."""
GROWTH = 0.25
"""The model is fitted again once this share of the stretches is new."""


class Adviser:
    def __init__(self, unit_io: UnitIO) -> None:
        self.unit_io, self._names = unit_io, [loop.name for loop in unit_io.unit.loops]
        self._cascade = bool(unit_io.unit.cascades)
        self._settings: Settings | None = None
        self.forget()

    def forget(self) -> None:
        unit_io, unit = self.unit_io, self.unit_io.unit
        period = unit_io.site.monitor.period / unit_io.seconds
        self._stretches = Stretches(period, unit.sample, unit.hold, [loop.scale for loop in unit.loops])
        self._found: Advice | None = None
        self._fitted = 0

    @property
    def advice(self) -> Advice:
        moves = self._stretches.moves(self._stretches.kept)
        if self._cascade:
            return Advice("withheld", "A cascade gets no advice: tune it in a session.", moves)
        if self._found:
            return self._found.minding_valves(dict(zip(self._names, self.unit_io.health, strict=True)))
        return lacking_moves(self._names, moves) or Advice("learning", "Waiting for its turn to be fitted.", moves)

    @property
    def due(self) -> bool:
        kept, new = self._stretches.kept, self._stretches.finished - self._fitted
        return new > 0 and new >= GROWTH * len(kept) and not lacking_moves(self._names, self._stretches.moves(kept))

    def take(self, samples: Sequence[Sample]) -> None:
        """One for each loop."""
        row = [value for each in samples for value in each[:3]]
        if self._cascade or any(each.auto == 0 for each in samples):
            self.interrupt()
        elif sum(map(abs, row)) + sum(each.auto for each in samples) < FAILURE_CODES:
            self._stretches.add(row)
        else:
            self.miss(1)

    def miss(self, samples: int) -> None:
        self._stretches.miss(samples)

    def interrupt(self) -> None:
        self._stretches.interrupt()

    def note_settings(self, settings: Settings) -> None:
        """Advice is relative to the running settings, and a retuning often follows a change in the plant."""
        if self._settings is not None and settings != self._settings:
            self.forget()
        self._settings = settings

    async def learn(self, consult: Consult) -> None:
        """Raises RefusedError, and stays due, while the unit cannot be read or is not in its normal state."""
        values = await self.unit_io.snapshot()
        self.note_settings(self.unit_io.settings(values))
        if not self.due:
            return
        stretches, kept, finished = self._stretches, tuple(self._stretches.kept), self._stretches.finished
        found = await consult(self.unit_io, values, kept, stretches.moves(kept))
        # The settings may have changed meanwhile.
        if stretches is self._stretches:
            self._found, self._fitted = found, finished
