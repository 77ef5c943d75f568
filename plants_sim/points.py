"""A named value of a simulator, as a server or an operator meets it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from plants_sim.errors import RefusedError


class PointKey(NamedTuple):
    """A unit's point has no row. A loop's point has one, and also a column if it lies off the diagonal."""

    role: str
    row: int | None = None
    col: int | None = None


@dataclass(frozen=True, slots=True)
class Point:
    read: Callable[[], float]
    store: Callable[[float], None] | None = None
    """None makes the point read-only."""
    whole: bool = False
    """It holds a code or a counter."""
    witness: Callable[[float], None] = lambda _: None
    """Told of every write before it is judged."""
    locked: Callable[[], bool] = lambda: False
    """Whether this client has no right to write it."""

    def write(self, value: float) -> None:
        self.witness(value)
        self._take(value)

    def _take(self, value: float) -> None:
        if self.store is None:
            raise RefusedError("the point is read-only")
        if self.locked():
            raise RefusedError("this client may not write the point")
        if not math.isfinite(value):
            raise RefusedError(f"{value} is not a finite number")
        if self.whole and (value != round(value) or abs(value) >= 2**31):
            raise RefusedError(f"{value:g} is not a 32-bit whole number")
        self.store(float(value))

    def scaled(self, scale: float, offset: float) -> "Point":
        """The same point in raw counts: value = raw · scale + offset."""
        if (scale, offset) == (1, 0):
            return self

        def store(raw: float) -> None:
            value = raw * scale + offset
            self._take(round(value, 3) if self.whole else value)

        return Point(
            lambda: (self.read() - offset) / scale,
            store if self.store else None,
            witness=lambda raw: self.witness(raw * scale + offset),
            locked=self.locked,
        )
