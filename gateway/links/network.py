"""What all ports over a network share: one exchange at a time, patience while busy, and closing after any failure."""

import asyncio
import math
import os
import socket
import struct
import time
from abc import ABC, abstractmethod
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from gateway.links.parts import Rewrites
from gateway.links.port import (
    BusyError,
    BusyReading,
    LinkError,
    LoginRefusedError,
    NotSentError,
    Reading,
    WriteRefusedError,
)

BUSY_PAUSE = 0.05
"""Seconds between requests to a busy controller."""


def close_abortively(transport: asyncio.BaseTransport | None) -> None:
    """Or the kernel would go on resending an unanswered write after the socket is closed, or the process is killed."""
    if transport and (connected := transport.get_extra_info("socket")):
        linger = struct.pack("HH" if os.name == "nt" else "ii", 1, 0)
        connected.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, linger)


class NetworkPort(ABC):
    def __init__(self, name: str, busy_time: float) -> None:
        self._name, self._busy_time = name, busy_time
        self._rewrites = Rewrites(busy_time)
        self._written_at, self._connections = -math.inf, 0
        self._lock = asyncio.Lock()

    @property
    @abstractmethod
    def connected(self) -> bool: ...

    @abstractmethod
    async def _open(self) -> None: ...

    @abstractmethod
    async def _shut(self) -> None:
        """Never raises, and copes with a connection that is half open or already shut."""

    @abstractmethod
    async def _read(self, signals: tuple[str, ...]) -> list[Reading]: ...

    @abstractmethod
    async def _write(self, signal: str, value: float) -> None: ...

    async def read(self, signals: tuple[str, ...]) -> list[Reading]:
        # Only after a write, so that a tag that is busy for good does not hold up every read.
        until = self._written_at + self._busy_time
        while True:
            async with self._exchange():
                readings = await self._read(signals)
            if time.monotonic() >= until or BusyReading not in map(type, readings):
                return readings
            await asyncio.sleep(BUSY_PAUSE)

    async def write(self, signal: str, value: float) -> None:
        until, connection = time.monotonic() + self._busy_time, self._connections
        while True:
            last_try = time.monotonic() >= until
            try:
                async with self._exchange():
                    await self._write(signal, value)
                    self._written_at = time.monotonic()
                    return
            except BusyError as error:
                if last_try:
                    raise WriteRefusedError(f"{error}, for longer than busy_time = {self._busy_time:g} s") from error
                await asyncio.sleep(BUSY_PAUSE)
                if connection != self._connections:
                    raise

    async def connect(self) -> None:
        async with self._exchange(needs_connection=False):
            self._connections += 1
            await self._shut()
            try:
                await self._open()
            except asyncio.CancelledError:
                await self._shut()
                raise

    async def close(self) -> None:
        async with self._lock:
            await self._shut()

    @asynccontextmanager
    async def _exchange(self, *, needs_connection: bool = True) -> AsyncIterator[None]:
        """The libraries raise all manner of errors; each shuts the connection and becomes a LinkError."""
        task = asyncio.current_task()
        assert task is not None
        cancellations = task.cancelling()
        async with self._lock:
            try:
                if needs_connection and not self.connected:
                    raise NotSentError("not connected")
                yield
            except WriteRefusedError:
                raise
            except Exception as error:
                await self._shut()
                cause = "no answer in time" if isinstance(error, TimeoutError) else str(error) or repr(error)
                kind = type(error) if isinstance(error, LoginRefusedError | NotSentError) else LinkError
                raise kind(f"{self._name}: {cause}") from error
            finally:
                # Python 3.11's wait_for drops a cancellation that arrives together with the answer.
                if task.cancelling() > cancellations:
                    raise asyncio.CancelledError
