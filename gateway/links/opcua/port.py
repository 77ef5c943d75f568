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
from gateway.links.opcua.nodes import NodeReader
from gateway.links.opcua.security import new_client, open_session
from gateway.links.opcua.values import Node, bad_status, content, is_busy
from gateway.links.port import LOGIN_BACKOFF, BusyError, LinkError, LoginRefusedError, Reading, WriteRefusedError
from gateway.site.opcua import OpcUaConnection
from gateway.site.tags import Tag
from gateway.tuning.rounding import Rounding

SESSION_SECONDS = 30.0
"""Short, because an abandoned session keeps one of the server's few places until it expires."""
GOODBYE_SECONDS = 0.5
RESOLVE_AGAIN_SECONDS = 1.0
SERVICE_LEVEL = ua.NodeId(ua.Int32(ua.ObjectIds.Server_ServiceLevel))
SERVICE_LEVEL_SECONDS = 1.0
"""Between looks at it. One of a redundant pair is asked after every read."""
RANGE_REFUSALS = {
    "BadIndexRangeInvalid",
    "BadIndexRangeNoData",
    "BadNotSupported",
    "BadTypeMismatch",
    "BadWriteNotSupported",
}
"""How servers that read an index range say that they cannot write one."""
REFUSALS = RANGE_REFUSALS | {
    "BadAttributeIdInvalid",
    "BadInvalidArgument",
    "BadInvalidState",
    "BadLocked",
    "BadNodeIdInvalid",
    "BadNodeIdUnknown",
    "BadNotWritable",
    "BadOutOfRange",
    "BadSecurityModeInsufficient",
    "BadUserAccessDenied",
}
"""After these a write has certainly not been applied. Any other failure leaves its outcome unknown."""


class OpcUaPort(NetworkPort):
    _client: Client
    _reader: NodeReader

    def __init__(self, connection: OpcUaConnection, tags: Mapping[str, Tag], _lines: object = None) -> None:
        super().__init__(connection.url, connection.busy_time)
        self._connection, self._tags, self._servers = connection, tags, connection.servers
        self._active_until = 0.0
        self._refusals: dict[str, tuple[LoginRefusedError, float]] = {}
        """By URL, with the time until which each holds. A partner that is down is tried far more often."""
        self._nodes: dict[str, Node] = {}
        self._problems: dict[str, str] = {}
        self._sought_at: dict[str, float] = {}
        self._requests = lru_cache(maxsize=256)(self._prepare)
        self._is_open = False

    @property
    def connected(self) -> bool:
        return self._is_open and self._client.uaclient.state is UaClientState.CONNECTED

    async def unwritable(self, signals: tuple[str, ...]) -> dict[str, str]:
        async with self._exchange():
            await self._require_active()
            await self._look_for_missing(signals)
            ids = {signal: self._nodes[signal].id for signal in signals if signal in self._nodes}
            locked = await self._reader.read_only(list(ids.values()))
            missing = {signal: self._problems[signal] for signal in signals if signal not in ids}
            return missing | {signal: "is read-only for this user" for signal in ids if ids[signal] in locked}

    def text(self, signal: str) -> str | None:
        return self._nodes[signal].text if signal in self._nodes else None

    def rounding(self, signal: str) -> Rounding:
        return self._nodes[signal].number.rounding() if signal in self._nodes else Rounding()

    async def _read(self, signals: tuple[str, ...]) -> list[Reading]:
        await self._look_for_missing(signals)
        requests, positions = self._requests(signals)
        values = await self._reader.read(requests)
        if time.monotonic() >= self._active_until:
            await self._require_active()
        return [
            unusable(self._problems[signal]) if at is None else self._nodes[signal].reading(values[at])
            for signal, at in zip(signals, positions, strict=True)
        ]

    async def _write(self, signal: str, value: float) -> None:
        await self._look_for_missing([signal])
        if signal in self._problems:
            raise WriteRefusedError(f"{signal}: {self._problems[signal]}")
        node = self._nodes[signal]
        status = await self._send(node, await self._variant(signal, node, value))
        if node.by_range and status.name in RANGE_REFUSALS:
            node.by_range = False
            status = await self._send(node, await self._variant(signal, node, value))
        # Good_CompletesAsynchronously is good too: a reading will show the outcome.
        if not status.is_good():
            kind = BusyError if is_busy(status) else WriteRefusedError if status.name in REFUSALS else LinkError
            raise kind(f"{signal}: the server answered {status.name}")

    async def _open(self) -> None:
        failures: dict[str, Exception] = {}
        for server in self._servers:
            if (refusal := self._refusals.get(server.url)) and time.monotonic() < refusal[1]:
                failures[server.url] = refusal[0]
                continue
            try:
                await self._open_session(server)
            except Exception as error:
                if len(self._servers) == 1:
                    raise
                failures[server.url] = error
                if isinstance(error, LoginRefusedError):
                    self._refusals[server.url] = error, time.monotonic() + LOGIN_BACKOFF
                await self._shut()
            else:
                # Should this one be lost, its partner is the better bet.
                self._servers = [each for each in self._servers if each is not server] + [server]
                return
        kind = LoginRefusedError if all(isinstance(e, LoginRefusedError) for e in failures.values()) else LinkError
        causes = "; ".join(f"{url}: {str(error) or 'no answer'}" for url, error in failures.items())
        raise kind(f"neither server of the pair can be used ({causes})")

    async def _open_session(self, server: OpcUaConnection) -> None:
        # Always a new client: asyncua's own reconnection keeps node ids that may now mean other nodes.
        self._client = new_client(server.url, server.timeout)
        self._client.session_timeout = round(1000 * max(SESSION_SECONDS, 3 * server.timeout))
        self._reader = NodeReader(self._client, server)
        self._is_open = True
        await open_session(self._client, server)
        assert self._client.uaclient.protocol
        close_abortively(self._client.uaclient.protocol.transport)
        await self._require_active()
        await self._resolve()

    async def _require_active(self) -> None:
        """A standby may serve old values, and take writes that never reach the plant."""
        level, least = await self._reader.value(SERVICE_LEVEL), self._connection.min_service_level
        if isinstance(level, int) and level < least:
            raise LinkError(
                f"the server is a standby, or out of service: its ServiceLevel is {level}, below min_service_level = "
                f"{least}; use the active server, and name its partner in standby_url"
            )
        self._active_until = time.monotonic() + (0 if self._connection.standby_url else SERVICE_LEVEL_SECONDS)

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

    def _prepare(self, signals: tuple[str, ...]) -> tuple[list[ua.ReadParameters], list[int | None]]:
        """The requests, with each node once, and where each signal's node is among their results."""
        ids: dict[ua.NodeId, int] = {}
        positions = [ids.setdefault(self._nodes[s].id, len(ids)) if s in self._nodes else None for s in signals]
        return self._reader.prepare(ids), positions

    async def _variant(self, signal: str, node: Node, value: float) -> ua.Variant:
        """What to send. A part that cannot go alone is set into a fresh reading of the whole."""
        try:
            if node.written_alone:
                return ua.Variant([node.raw(value)] if node.by_range else node.raw(value), node.type)
            (data,) = await self._reader.read(self._reader.prepare([node.id]))
            if problem := bad_status(data):
                raise (BusyError if is_busy(data.StatusCode) else WriteRefusedError)(f"{signal}: {problem}")
            whole = node.changed(content(data), value)
            self._rewrites.begin(node.id, signal, node.part, content(data), whole)
        except ValueError as error:
            raise WriteRefusedError(f"{signal}: {error}") from error
        kind = ua.VariantType.ExtensionObject if node.member else node.type
        return ua.Variant([whole[node.index]] if node.by_range else whole, kind)

    async def _send(self, node: Node, variant: ua.Variant) -> ua.StatusCode:
        # Some PLCs refuse a value that comes with a status or a timestamp.
        data = ua.DataValue(variant, StatusCode=None)
        index_range = str(node.index) if node.by_range else None
        item = ua.WriteValue(node.id, ua.IntegerId(ua.AttributeIds.Value), index_range, data)
        try:
            (status,) = await self._client.uaclient.write(ua.WriteParameters(NodesToWrite=[item]))
        except ua.UaStatusCodeError as error:
            if not is_busy(status := ua.StatusCode(error.code)):
                raise
        return status
