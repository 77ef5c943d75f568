"""Takes each sample of a session: reads it, records it and shows it to the guards."""

import asyncio
import sqlite3
import time
from contextlib import suppress

import numpy as np

from gateway.engine.planning.plausibility import beyond_limits, beyond_outside_limits
from gateway.engine.running.guards import LoopGuard
from gateway.engine.writing.writer import Writer
from gateway.errors import AbortError, TripError
from gateway.links.port import LinkError
from gateway.tuning.trace import CHANNELS, Trace

BAD_SAMPLES = 3
"""This many failed reads in a row end the session. No method moves on until a good one comes."""
SAVE_EVERY = 2.0
RETRY_PAUSE = 0.15
"""Seconds."""


class GuardedSampler:
    def __init__(self, writer: Writer, stop: asyncio.Event) -> None:
        self._writer, self._unit_io, self._stop = writer, writer.unit_io, stop
        unit = self._unit_io.unit
        self.guards = [LoopGuard(unit, loop) for loop in unit.loops]
        self.recovering = False
        """After a trip the PVs may be outside their limits, while no experiment runs."""
        self.values: dict[str, float] = {}
        self.read_seconds = 0.0
        """How long the last read took."""
        self.read_at = time.monotonic()
        self.missed = 0
        self._scanned = False
        self._data = np.empty((1024, len(CHANNELS), len(unit.loops)))
        self.count = self._saved = 0
        self._last_save = time.monotonic()
        self._last_sample = round(writer.journal.plan.deadline / unit.sample)
        self._watches = writer.journal.plan.watches
        self._closed_codes = [self._unit_io.controlling_codes(i) for i in self._unit_io.loops]

    @property
    def trace(self) -> Trace:
        return Trace(self._unit_io.unit.sample, self._data[: self.count])

    @property
    def within_limits(self) -> bool:
        return not beyond_limits(self._unit_io, self.values)

    async def sample(self) -> None:
        """Waits for the next good sample. Raises AbortError when the session must end."""
        periods = await self._read(advance=True)
        values, unit_io = self.values, self._unit_io
        sps, pvs, ops = ([values[name] for name in names] for names in (unit_io.sp, unit_io.pv, unit_io.op))
        autos = [values[name] in codes for name, codes in zip(unit_io.mode, self._closed_codes, strict=True)]
        self._record([sps, pvs, ops, [values.get(name, 0.0) for name in unit_io.load], list(autos)], periods)
        if self.count % 64 == 0:
            # A port in memory never waits, and other tasks need their turn.
            await asyncio.sleep(0)
        self._writer.readings.check()
        for guard, sp, pv, op, auto in zip(self.guards, sps, pvs, ops, autos, strict=True):
            guard.check_signal(sp, pv, op)
            if not (self.recovering or self._watches):
                guard.check_process(sp, pv, op, auto)
        if self._watches:
            # There is nothing to undo, and the method keeps its own time.
            return
        if unit_io.outside_limits and not self.recovering and (beyond := beyond_outside_limits(unit_io, values)):
            raise TripError("limit", f"{beyond[0]}; look for an upset, or make the steps smaller")
        if self.count >= self._last_sample:
            raise AbortError("deadline", "the session reached its deadline; raise tuning.max_time, or lower the budget")

    async def keep_up(self) -> None:
        """Call between writes, so that a long run of them misses no sample."""
        self.check_stop()
        if self._writer.clock.due:
            await self.sample()

    async def wait_scan(self) -> None:
        """Samples until the controller has surely acted on the last write."""
        await self.sample()
        while not self._scanned:
            await self.sample()

    async def glance(self) -> None:
        """Looks for an operator's change or an interlock now, without taking a sample."""
        await self._read(advance=False)
        self._writer.readings.check()

    def judge_afresh(self, *, trial: bool, suspect: bool = False) -> None:
        for guard in self.guards:
            guard.judge_afresh(trial=trial, suspect=suspect)

    def check_stop(self) -> None:
        if self._stop.is_set():
            raise AbortError("stop", "the session was stopped")

    def save(self) -> None:
        journal = self._writer.journal
        if not journal.store.audit.failing:
            with suppress(sqlite3.Error):
                journal.store.traces.save(journal.id, self.trace, self._saved)
                self._saved = self.count
        self._last_save = time.monotonic()

    async def _read(self, *, advance: bool) -> int:
        periods, problem, clock = 0, "", self._writer.clock
        for attempt in range(BAD_SAMPLES):
            if attempt:
                await asyncio.sleep(RETRY_PAUSE * attempt)
            try:
                periods += await clock.next_sample(self._stop) if advance else 0
                self.check_stop()
                asked, started = self._writer.readings.moment(), time.perf_counter()
                self._scanned = clock.scanned_between(self._writer.last_write, asked[1])
                readings = await self._unit_io.channel.read(self._unit_io.sampled)
            except LinkError as error:
                problem = f"the link failed: {error}"
                continue
            self.read_seconds = time.perf_counter() - started
            values, problems = zip(*readings, strict=True)
            if not any(problems):
                self.read_at = time.monotonic()
                self.values = dict(zip(self._unit_io.sampled, values, strict=True))
                if self._watches:
                    self._writer.ledger.known |= {signal: self.values[signal] for signal in self._unit_io.sp}
                self._writer.readings.take_in(self.values, asked)
                return periods
            problem = next(f"{name}: {p}" for name, p in zip(self._unit_io.sampled, problems, strict=True) if p)
        raise AbortError("signal", f"{problem}; check the tag and the connection")

    def _record(self, row: list[list[float]], periods: int) -> None:
        """Missed samples repeat the one before, so that the trace stays evenly spaced."""
        periods = periods if self.count else 1
        end = self.count + periods
        if end > len(self._data):
            self._data = np.concatenate([self._data, np.empty((end, *self._data.shape[1:]))])
        if periods > 1:
            self._data[self.count : end - 1] = self._data[self.count - 1]
            self.missed += 0 if self._unit_io.unit.paced else periods - 1
        self._data[end - 1] = row
        self.count = end
        if time.monotonic() - self._last_save > SAVE_EVERY:
            self.save()
