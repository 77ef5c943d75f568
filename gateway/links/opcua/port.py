"""The port for OPC UA."""

import asyncio
import time
from collections.abc import Iterable, Mapping
from contextlib import suppress
from functools import lru_cache

from asyncua import Client, ua
from asyncua.client.ua_client import UaClientState

from gateway.links.network import NetworkPort, close_abortively
from gateway.links.numbers import unusable
from gateway.links.opcua.nodes import Node, NodeReader
from gateway.links.opcua.security import new_client, open_session
from gateway.links.port import LinkError, Reading, WriteRefusedError
from gateway.site.opcua import OpcUaConnection
from gateway.site.tags import Tag
from gateway.tuning.rounding import Rounding

SESSION_SECONDS = 30.0
"""Short, because an abandoned session keeps one of the server's few places until it expires."""
GOODBYE_SECONDS = 0.5
RESOLVE_AGAIN_SECONDS = 1.0
REFUSALS = {
    "BadAttributeIdInvalid",
    "BadInvalidArgument",
    "BadInvalidState",
    "BadLocked",
    "BadNodeIdInvalid",
    "BadNodeIdUnknown",
    "BadNotSupported",
    "BadNotWritable",
    "BadOutOfRange",
    "BadSecurityModeInsufficient",
    "BadTypeMismatch",
    "BadUserAccessDenied",
    "BadWriteNotSupported",
}
"""After these a write has certainly not been applied. Any other failure leaves its outcome unknown."""


class OpcUaPort(NetworkPort):
    _client: Client
    _reader: NodeReader

    def __init__(self, connection: OpcUaConnection, tags: Mapping[str, Tag]) -> None:
        super().__init__(connection.url)
        self._connection, self._tags = connection, tags
        self._nodes: dict[str, Node] = {}
        self._problems: dict[str, str] = {}
        self._sought_at: dict[str, float] = {}
        self._requests = lru_cache(maxsize=256)(self._prepare)
        self._is_open = False

    @property
    def connected(self) -> bool:
        return self._is_open and self._client.uaclient.state is UaClientState.CONNECTED

    async def read(self, signals: tuple[str, ...]) -> list[Reading]:
        async with self._exchange():
            await self._look_for_missing(signals)
            values = iter(await self._reader.read(self._requests(signals)))
            return [
                node.reading(next(values)) if (node := self._nodes.get(s)) else unusable(self._problems[s])
                for s in signals
            ]

    async def write(self, signal: str, value: float) -> None:
        async with self._exchange():
            await self._look_for_missing([signal])
            request = ua.WriteParameters(NodesToWrite=[self._write_item(signal, value)])
            (status,) = await self._client.uaclient.write(request)
            if not status.is_good():
                kind = WriteRefusedError if status.name in REFUSALS else LinkError
                raise kind(f"{signal}: the server answered {status.name}")

    def rounding(self, signal: str) -> Rounding:
        return self._nodes[signal].number.rounding() if signal in self._nodes else Rounding()

    async def _open(self) -> None:
        timeout = self._connection.timeout
        # Always a new client: asyncua's own reconnection keeps node ids that may now mean other nodes.
        self._client = new_client(self._connection.url, timeout)
        self._client.session_timeout = round(1000 * max(SESSION_SECONDS, 3 * timeout))
        self._reader = NodeReader(self._client, self._connection)
        self._is_open = True
        await open_session(self._client, self._connection)
        assert self._client.uaclient.protocol
        close_abortively(self._client.uaclient.protocol.transport)
        await self._resolve()

    async def _shut(self) -> None:
        if not self._is_open:
            return
        self._is_open = False
        try:
            with suppress(Exception):
                async with asyncio.timeout(GOODBYE_SECONDS):
                    await self._client.disconnect()
        finally:
            self._client.disconnect_socket()

    async def _resolve(self) -> None:
        self._nodes, self._problems = await self._reader.resolve(self._tags)
        self._requests.cache_clear()
        self._sought_at = dict.fromkeys(self._problems, time.monotonic())

    async def _look_for_missing(self, signals: Iterable[str]) -> None:
        """Some servers know their nodes only a while after they start."""
        if not self._problems:
            return
        long_ago = time.monotonic() - RESOLVE_AGAIN_SECONDS
        due = {s: self._tags[s] for s in signals if s in self._problems and self._sought_at[s] <= long_ago}
        if not due:
            return
        # Only these at first: one mistyped tag must not keep a connection with thousands busy.
        found, problems = await self._reader.resolve(due)
        self._problems |= problems
        self._sought_at |= dict.fromkeys(due, time.monotonic())
        if found:
            await self._resolve()

    def _prepare(self, signals: tuple[str, ...]) -> list[ua.ReadParameters]:
        return self._reader.prepare(self._nodes[signal].id for signal in signals if signal in self._nodes)

    def _write_item(self, signal: str, value: float) -> ua.WriteValue:
        if signal in self._problems:
            raise WriteRefusedError(f"{signal}: {self._problems[signal]}")
        node = self._nodes[signal]
        try:
            variant = ua.Variant(node.number.raw(value), node.type)
        except ValueError as error:
            raise WriteRefusedError(f"{signal}: {error}") from error
        # Some PLCs refuse a value that comes with a status or a timestamp.
        data = ua.DataValue(variant, StatusCode=None)
        return ua.WriteValue(NodeId=node.id, AttributeId=ua.IntegerId(ua.AttributeIds.Value), Value=data)
