"""Plant time: the wall clock, or a simulator that advances when asked."""

import asyncio
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Protocol

COUNTER_WRAP = 30000
"""Counters stay within a signed 16-bit register."""


class Clock(Protocol):
    @property
    def due(self) -> bool:
        """Whether a sample should be taken now, in the middle of other work."""

    def scanned_between(self, start: float, end: float) -> bool:
        """Whether the controller has surely executed between these values of `now()`."""

    def now(self) -> float: ...

    async def next_sample(self, stop: asyncio.Event) -> int:
        """Waits for the next sample, or a stop. Returns how many sample periods have passed since the last."""

    async def wait_scan(self) -> None:
        """Waits until the controller has surely executed."""


class WallClock:
    def __init__(self, sample_seconds: float, scan_seconds: float) -> None:
        self._period = sample_seconds
        # One scan to apply a write, and one more before a server shows what became of it.
        self._scan = 2 * scan_seconds
        self._next = time.monotonic()

    @property
    def due(self) -> bool:
        return time.monotonic() >= self._next

    def now(self) -> float:
        return time.monotonic()

    def scanned_between(self, start: float, end: float) -> bool:
        return end - start >= 0.999 * self._scan

    async def next_sample(self, stop: asyncio.Event) -> int:
        with suppress(TimeoutError):
            await asyncio.wait_for(stop.wait(), self._next - time.monotonic())
        periods = max(int((time.monotonic() - self._next) / self._period), 0) + 1
        self._next += periods * self._period
        return periods

    async def wait_scan(self) -> None:
        await asyncio.sleep(self._scan)


class PacedClock:
    due = False

    def __init__(self, request_step: Callable[[float], Awaitable[None]], counter: float) -> None:
        self._request_step, self._counter = request_step, int(counter)
        self._ticks = self._counted = 0

    def now(self) -> float:
        return self._ticks

    def scanned_between(self, start: float, end: float) -> bool:
        return end > start

    async def next_sample(self, stop: asyncio.Event) -> int:
        await self.wait_scan()
        periods, self._counted = self._ticks - self._counted, self._ticks
        return periods

    async def wait_scan(self) -> None:
        # After a lost reply the same number goes out again, so the simulator steps once either way.
        await self._request_step((self._counter + self._ticks) % (COUNTER_WRAP - 1) + 1)
        self._ticks += 1
