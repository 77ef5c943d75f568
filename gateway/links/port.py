"""The one interface through which the gateway meets a controller."""

from typing import NamedTuple, Protocol

from gateway.tuning.rounding import Rounding

LOGIN_BACKOFF = 300.0
"""Seconds before a refused login is tried again."""


class LinkError(Exception):
    """The controller cannot be reached. After a write this means that the outcome is unknown."""


class NotSentError(LinkError):
    """There was no connection, so the write never left and cannot land."""


class LoginRefusedError(LinkError):
    """Trying again soon could lock the account."""


class WriteRefusedError(Exception):
    """The controller answered no, or the value does not fit the tag. Nothing was written."""


class BusyError(WriteRefusedError):
    """The same write may be taken a moment later."""


class Reading(NamedTuple):
    value: float
    """Scaled to engineering units; NaN when there is a problem."""
    problem: str | None = None
    """Why the value must not be used, such as bad quality or an unknown address."""


class BusyReading(Reading):
    """The controller could not answer just now."""


class Port(Protocol):
    """A connection and its tags, which are addressed by signal name, such as `evaporator.level.pv`.

    Several tasks may use one port. It repeats only a request that was turned away as busy, and never
    reconnects by itself: after a LinkError it is closed until `connect` is called again.
    """

    @property
    def connected(self) -> bool: ...

    async def connect(self) -> None:
        """Open a new connection, and resolve addresses and types afresh. Raises LinkError."""

    async def close(self) -> None:
        """Never raises, and may be called twice."""

    async def read(self, signals: tuple[str, ...]) -> list[Reading]:
        """One reading for each signal; a bad tag does not spoil the others. Raises LinkError."""

    async def write(self, signal: str, value: float) -> None:
        """Send the value exactly once. Raises WriteRefusedError or LinkError."""

    async def unwritable(self, signals: tuple[str, ...]) -> dict[str, str]:
        """Why writes to some of these would be refused, as far as shows without writing. Raises LinkError."""

    def text(self, signal: str) -> str | None:
        """What a tag that holds text was last seen to hold."""

    def rounding(self, signal: str) -> Rounding:
        """What the tag can hold. Known once the port has connected."""
