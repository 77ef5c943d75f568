"""A unit's points as a client meets them, faults included."""

import struct
from collections.abc import Callable
from contextlib import suppress

from plants_sim.errors import BadQualityError, RefusedError, UnansweredError
from plants_sim.faults import Faults
from plants_sim.points import Point, PointKey


class Outside:
    def __init__(self, faults: Faults) -> None:
        self._faults = faults
        self._overwrites: dict[PointKey, tuple[Point, float, float]] = {}

    def point(self, key: PointKey, inner: Point, witness: Callable[[float], None]) -> Point:
        faults = self._faults

        def read() -> float:
            return self._read(key, inner.read()) if faults.active else inner.read()

        def store(value: float) -> None:
            self._overwrites.pop(key, None)
            if faults.active:
                self._write(key, inner, value)
            else:
                inner.write(value)

        return Point(read, store if inner.store else None, inner.whole, witness)

    def before_scan(self) -> None:
        while self._overwrites:
            _, (point, written, instead) = self._overwrites.popitem()
            # The operator or the watchdog may have had a later word.
            if point.read() == written:
                with suppress(RefusedError):
                    point.write(instead)

    def _read(self, key: PointKey, value: float) -> float:
        if fault := self._faults.hit("bad_quality", key):
            raise BadQualityError(fault.frozen.setdefault(key, value))
        if fault := self._faults.hit("frozen_values", key):
            return fault.frozen.setdefault(key, value)
        return value

    def _write(self, key: PointKey, point: Point, value: float) -> None:
        hit, old = self._faults.hit, point.read()
        if hit("dropped_replies"):
            raise UnansweredError
        if hit("refused_writes", key):
            raise RefusedError("the controller refuses writes")
        if fault := hit("clamped_writes", key):
            value = _part_way(point, old, value, fault.value)
        if hit("half_applied_writes", key):
            value = old if point.whole else _torn(old, value)
        point.write(value)
        if fault := hit("overwritten_writes", key):
            self._overwrites[key] = (point, value, _part_way(point, old, value, fault.value))
        if hit("unanswered_writes", key):
            raise UnansweredError


def _part_way(point: Point, old: float, new: float, share: float) -> float:
    return old if point.whole else old + share * (new - old)


def _torn(old: float, new: float) -> float:
    """A 32-bit float of which only the high word arrived."""
    try:
        return struct.unpack(">f", struct.pack(">f", new)[:2] + struct.pack(">f", old)[2:])[0]
    except OverflowError:
        raise RefusedError(f"{new:g} does not fit a 32-bit float") from None
