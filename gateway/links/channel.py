"""A port that reconnects, with back-off."""

import asyncio
import time
from collections.abc import Awaitable
from typing import TypeVar

import structlog

from gateway.links.port import LOGIN_BACKOFF, LinkError, LoginRefusedError, NotSentError, Port, Reading

FIRST_BACKOFF, LONGEST_BACKOFF = 0.1, 5.0
"""Seconds."""
T = TypeVar("T")
log = structlog.get_logger()


class Channel:
    """One connection, shared by its units. Reads reconnect when they may; a write is never repeated."""

    def __init__(self, name: str, port: Port) -> None:
        self.name, self.port = name, port
        self.problem: str | None = "not connected yet"
        self._lock = asyncio.Lock()
        self._backoff, self._next_attempt = FIRST_BACKOFF, 0.0

    async def read(self, signals: tuple[str, ...]) -> list[Reading]:
        if not self.port.connected:
            await self.connect()
        return await self._watched(self.port.read(signals))

    async def write(self, signal: str, value: float) -> None:
        if not self.port.connected:
            # The look that a write rests on is older than any new connection.
            raise NotSentError(self.problem or "not connected")
        await self._watched(self.port.write(signal, value))

    async def unwritable(self, signals: tuple[str, ...]) -> dict[str, str]:
        if not self.port.connected:
            await self.connect()
        return await self._watched(self.port.unwritable(signals))

    async def connect(self) -> None:
        async with self._lock:
            if self.port.connected:
                return
            if time.monotonic() < self._next_attempt:
                raise LinkError(self.problem)
            try:
                await self.port.connect()
            except LinkError as error:
                self._next_attempt = time.monotonic() + (
                    LOGIN_BACKOFF if isinstance(error, LoginRefusedError) else self._backoff
                )
                self._backoff = min(2 * self._backoff, LONGEST_BACKOFF)
                self._lost(error)
                raise
            self.problem, self._backoff = None, FIRST_BACKOFF
            log.info("link_up", connection=self.name)

    async def _watched(self, exchange: Awaitable[T]) -> T:
        try:
            return await exchange
        except LinkError as error:
            self._lost(error)
            raise

    def _lost(self, error: LinkError) -> None:
        if str(error) != self.problem:
            log.warning("link_down", connection=self.name, cause=str(error))
        self.problem = str(error)
