"""A port that reaches a simulator in the same process, with no protocol between."""

import math
from collections.abc import Mapping

from gateway.links.port import LinkError, Reading, WriteRefusedError
from gateway.tuning.rounding import Rounding
from plants_sim.errors import BadQualityError, DeferredError, RefusedError, UnansweredError
from plants_sim.faults import Link
from plants_sim.points import Point


class MemoryPort:
    """It never waits, so its calls do not let other tasks run."""

    def __init__(self, points: Mapping[str, Point], link: Link) -> None:
        self._points, self._link = points, link
        self.connected = False

    async def connect(self) -> None:
        self.connected = True
        self._require_connection()

    async def close(self) -> None:
        self.connected = False

    async def read(self, signals: tuple[str, ...]) -> list[Reading]:
        self._require_connection()
        return [self._read(signal) for signal in signals]

    async def write(self, signal: str, value: float) -> None:
        self._require_connection()
        try:
            self._points[signal].write(value)
        except DeferredError:
            pass
        except RefusedError as error:
            raise WriteRefusedError(f"{signal}: {error}") from error
        except UnansweredError as error:
            raise self._lost() from error

    async def unwritable(self, signals: tuple[str, ...]) -> dict[str, str]:
        points = {signal: self._points[signal] for signal in signals}
        return {signal: "is read-only for this user" for signal, p in points.items() if not p.store or p.locked()}

    def text(self, signal: str) -> str | None:
        return None

    def rounding(self, signal: str) -> Rounding:
        return Rounding()

    def _read(self, signal: str) -> Reading:
        try:
            return Reading(self._points[signal].read())
        except BadQualityError as error:
            return Reading(math.nan, str(error))

    def _lost(self) -> LinkError:
        self.connected = False
        return LinkError("the simulator: no answer")

    def _require_connection(self) -> None:
        if not self.connected:
            raise LinkError("the simulator: not connected")
        if any(map(self._link.hit, ("restart", "outage", "dropped_replies"))):
            raise self._lost()
