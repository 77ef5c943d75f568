"""A port that reaches a simulator in the same process, with no protocol between."""

from collections.abc import Mapping

from gateway.links.port import LinkError, Reading, WriteRefusedError
from gateway.tuning.rounding import Rounding
from plants_sim.errors import RefusedError
from plants_sim.points import Point


class MemoryPort:
    """It never waits, so its calls do not let other tasks run."""

    def __init__(self, points: Mapping[str, Point]) -> None:
        self._points = points
        self.connected = False

    async def connect(self) -> None:
        self.connected = True

    async def close(self) -> None:
        self.connected = False

    async def read(self, signals: tuple[str, ...]) -> list[Reading]:
        self._require_connection()
        return [Reading(self._points[signal].read()) for signal in signals]

    async def write(self, signal: str, value: float) -> None:
        self._require_connection()
        try:
            self._points[signal].write(value)
        except RefusedError as error:
            raise WriteRefusedError(f"{signal}: {error}") from error

    def rounding(self, signal: str) -> Rounding:
        return Rounding()

    def _require_connection(self) -> None:
        if not self.connected:
            raise LinkError("the simulator: not connected")
