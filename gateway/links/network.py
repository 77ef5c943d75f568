"""What all ports over a network share: one exchange at a time, and closing after any failure."""

import asyncio
import os
import socket
import struct
from abc import ABC, abstractmethod
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from gateway.links.port import LinkError, LoginRefusedError, NotSentError, WriteRefusedError


def close_abortively(transport: asyncio.BaseTransport | None) -> None:
    """Or the kernel would go on resending an unanswered write after the socket is closed, or the process is killed."""
    if transport and (connected := transport.get_extra_info("socket")):
        linger = struct.pack("HH" if os.name == "nt" else "ii", 1, 0)
        connected.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, linger)


class NetworkPort(ABC):
    def __init__(self, name: str) -> None:
        self._name = name
        self._lock = asyncio.Lock()

    @property
    @abstractmethod
    def connected(self) -> bool: ...

    @abstractmethod
    async def _open(self) -> None: ...

    @abstractmethod
    async def _shut(self) -> None:
        """Never raises, and copes with a connection that is half open or already shut."""

    async def connect(self) -> None:
        async with self._exchange(needs_connection=False):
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
