"""A port that reconnects, with back-off."""

import asyncio
import time

import structlog

from gateway.links.port import LinkError, LoginRefusedError, NotSentError, Port, Reading

FIRST_BACKOFF, LONGEST_BACKOFF, LOGIN_BACKOFF = 0.1, 5.0, 300.0
"""Seconds."""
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
        try:
            return await self.port.read(signals)
        except LinkError as error:
            self._lost(error)
            raise

    async def write(self, signal: str, value: float) -> None:
        if not self.port.connected:
            # The look that a write rests on is older than any new connection.
            raise NotSentError(self.problem or "not connected")
        try:
            await self.port.write(signal, value)
        except LinkError as error:
            self._lost(error)
            raise

    async def unwritable(self, signals: tuple[str, ...]) -> dict[str, str]:
        if not self.port.connected:
            await self.connect()
        try:
            return await self.port.unwritable(signals)
        except LinkError as error:
            self._lost(error)
            raise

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

    def _lost(self, error: LinkError) -> None:
        if str(error) != self.problem:
            log.warning("link_down", connection=self.name, cause=str(error))
        self.problem = str(error)
