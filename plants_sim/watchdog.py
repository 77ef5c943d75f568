"""The controller's side of the handshake: it puts the unit back when a gateway's heartbeat stops."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from plants_sim.errors import RefusedError
from plants_sim.points import Point, PointKey
from plants_sim.positional import steady
from plants_sim.vendor import VendorForm

HIGHEST_TOKEN = 29999
SAVED_ROLES = ("gain", "reset", "derivative", "weight", "period", "load", "mode_target", "op", "sp")
"""In the order of their return: the mode decides whether a loop takes an output or a setpoint."""


class Wire(NamedTuple):
    """The rows of a cascade, and the inner block's mode codes."""

    outer: int
    inner: int
    codes: VendorForm


class Watchdog:
    """`timeout` is in seconds of wall time, however plant time passes. `wires` come innermost first."""

    def __init__(self, blocks: Mapping[PointKey, Point], timeout: float, wires: Sequence[Wire] = ()) -> None:
        blocks = {key: steady(point) for key, point in blocks.items()}
        self._blocks, self._timeout, self._wires = blocks, timeout, wires
        self._owner = self._heartbeat = self._last_beat = 0.0
        self._saved: dict[PointKey, float] = {}
        self.points = {
            PointKey("owner"): Point(lambda: self._owner, self._set_owner, whole=True),
            PointKey("heartbeat"): Point(lambda: self._heartbeat, self._beat, whole=True),
        }

    def check(self) -> None:
        for wire in self._wires if self._owner else ():
            if self._closed(wire):
                self._save(PointKey("sp", wire.inner))
        if self._owner and time.monotonic() - self._last_beat >= self._timeout:
            self._owner = 0.0
            for key, value in self._saved.items():
                if key.role == "mode_target" and any(w.outer == key.row and not self._closed(w) for w in self._wires):
                    # It would wind up against a loop that does not listen.
                    continue
                try:
                    self._blocks[key].write(value)
                except RefusedError:
                    # A loop in auto sets its own output, and one in manual may set its own setpoint.
                    if key.role not in ("op", "sp"):
                        raise

    def checking(self, point: Point) -> Point:
        """A paced unit has no scans of its own, so each access looks at the timer first."""

        def read() -> float:
            self.check()
            return point.read()

        def store(value: float) -> None:
            self.check()
            point.write(value)

        return replace(point, read=read, store=store if point.store else None)

    def keep(self, key: PointKey) -> None:
        """Call after the operator has changed this point. A mode and an output are kept together."""
        together = key.role in ("mode", "mode_target", "op")
        for each in (key._replace(role="mode_target"), key._replace(role="op")) if together else (key,):
            self._save(each)
        for wire in self._wires:
            mode = PointKey("mode_target", wire.inner)
            taken = key == PointKey("sp", wire.inner) or (together and key.row == wire.outer)
            if taken and not self._closed(wire) and mode in self._saved and self._saved[mode] == wire.codes.cascade:
                self._saved[mode] = wire.codes.auto

    def _save(self, key: PointKey) -> None:
        if key in self._saved:
            self._saved[key] = self._blocks[key].read()

    def _closed(self, wire: Wire) -> bool:
        return self._blocks[PointKey("mode_target", wire.inner)].read() == wire.codes.cascade

    def _set_owner(self, token: float) -> None:
        if not 0 <= token <= HIGHEST_TOKEN:
            raise RefusedError(f"the owner is 0, or a token from 1 to {HIGHEST_TOKEN}")
        if token and self._owner not in (0, token):
            raise RefusedError("another gateway holds the unit")
        if token and not self._owner:
            # A cascade closes from the inside out.
            place: dict[int | None, int] = {wire.outer: k for k, wire in enumerate(self._wires)}
            inner_first = sorted(self._blocks, key=lambda key: place.get(key.row, -1))
            keys = [key for role in SAVED_ROLES for key in inner_first if key.role == role]
            self._saved = {key: self._blocks[key].read() for key in keys}
            self._last_beat = time.monotonic()
        self._owner = token

    def _beat(self, count: float) -> None:
        if count != self._heartbeat:
            self._heartbeat, self._last_beat = count, time.monotonic()
