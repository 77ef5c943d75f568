"""A unit's points as a client meets them, faults included."""

import asyncio
import struct
import time
from collections.abc import Callable, Mapping
from contextlib import suppress

from plants_sim.errors import BadQualityError, DeferredError, RefusedError, UnansweredError
from plants_sim.faults import Faults
from plants_sim.modes import ModeSwitch
from plants_sim.points import Point, PointKey

Witness = Callable[[float], None]


class Outside:
    def __init__(self, faults: Faults, points: Mapping[PointKey, Point], modes: Mapping[PointKey, ModeSwitch]) -> None:
        """`modes` holds each loop's switch under the key of its target."""
        self._faults, self._points, self._modes = faults, points, modes
        self._overwrites: dict[PointKey, tuple[Point, float, float]] = {}
        self.in_flight: set[asyncio.Task[None]] = set()
        """Delayed writes that have yet to land."""

    def point(self, key: PointKey, arrived: Witness, landed: Witness) -> Point:
        """`arrived` hears of every write as it comes in, and `landed` of each value that the controller has taken."""
        faults, inner = self._faults, self._points[key]

        def read() -> float:
            return self._read(key) if faults.active else inner.read()

        def store(value: float) -> None:
            if faults.hit("dropped_replies"):
                raise UnansweredError
            if fault := faults.hit("delayed_writes", key) or faults.hit("asynchronous_writes", key):
                task = asyncio.create_task(self._land_at(time.monotonic() + fault.value, key, value, landed))
                self.in_flight.add(task)
                task.add_done_callback(self.in_flight.discard)
                raise UnansweredError if fault.kind == "delayed_writes" else DeferredError
            self._land(key, value, landed)

        def locked() -> bool:
            return faults.hit("read_only", key) is not None

        return Point(read, store if inner.store else None, inner.whole, arrived, locked)

    def catch_up(self) -> None:
        """Call before anything changes the unit. What fell due since the last change then needs no timer."""
        for mode in self._modes.values():
            mode.follow()
        cache = self._faults.find("cached_reads")
        if cache and (overdue := time.monotonic() - cache.refresh_at) >= 0:
            cache.refresh_at += (overdue // cache.value + 1) * cache.value
            cache.frozen = {key: point.read() for key, point in self._points.items()}

    def before_scan(self) -> None:
        while self._overwrites:
            _, (point, written, instead) = self._overwrites.popitem()
            # The operator or the watchdog may have had a later word.
            if point.read() == written:
                with suppress(RefusedError):
                    point.write(instead)

    def _read(self, key: PointKey) -> float:
        self.catch_up()
        value = self._points[key].read()
        if (cache := self._faults.find("cached_reads")) and cache.frozen.get(key, value) != value:
            cache.hits += 1
            value = cache.frozen[key]
        if fault := self._faults.hit("bad_quality", key):
            raise BadQualityError(fault.frozen.setdefault(key, value))
        if fault := self._faults.hit("frozen_values", key):
            return fault.frozen.setdefault(key, value)
        return value

    async def _land_at(self, due: float, key: PointKey, value: float, landed: Witness) -> None:
        await asyncio.sleep(due - time.monotonic())
        # Nobody waits for the answer any more.
        with suppress(RefusedError, UnansweredError):
            self._land(key, value, landed)

    def _land(self, key: PointKey, value: float, landed: Witness) -> None:
        self.catch_up()
        self._overwrites.pop(key, None)
        point = self._points[key]
        hit, old = self._faults.hit, point.read()
        if hit("refused_writes", key):
            raise RefusedError("the controller refuses writes")
        if fault := hit("clamped_writes", key):
            value = _part_way(point, old, value, fault.value)
        if hit("half_applied_writes", key):
            value = old if point.whole else _torn(old, value)
        if key in self._modes and (fault := hit("late_mode", key)):
            self._modes[key].aim(value, fault.value)
        else:
            point.write(value)
        landed(value)
        if fault := hit("busy_after_writes", key):
            fault.busy_until = time.monotonic() + fault.value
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
