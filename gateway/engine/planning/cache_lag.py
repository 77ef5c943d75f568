"""Measures, without writing, for how long a connection serves the same old values."""

import asyncio
import time
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

from gateway.links.port import LinkError
from gateway.links.unit_io import UnitIO

POLL, FIRST_CHANGE, LONGEST_WATCH = 0.05, 4.0, 6.0
"""Seconds: between reads, to wait for any value to change, and in all."""
WATCHED_UNITS = 3
"""A cache belongs to the server, so a few of its units show it."""
SLACK = 1.5


class Lag(NamedTuple):
    seconds: float
    """How long the liveliest PV or output kept one value."""
    blur: float
    """By how much the time between reads may have added to that."""
    changed: bool
    """If not, the values may just be at rest."""


def _own_pace(unit_io: UnitIO) -> float:
    """For so many seconds a value may stand still without a session missing anything."""
    unit = unit_io.unit
    return SLACK * unit_io.seconds * max(unit.sample, unit.scan_time)


async def measure_lag(unit_ios: Sequence[UnitIO]) -> Lag | None:
    """For units on one connection. None if they stand still by design, are too slow to tell, or cannot be read."""
    watched = [each for each in unit_ios if not each.unit.paced and _own_pace(each) < FIRST_CHANGE][:WATCHED_UNITS]
    if signals := tuple(signal for each in watched for signal in (*each.pv, *each.op)):
        with suppress(LinkError):
            return await _watch(watched[0], signals)
    return None


async def _watch(unit_io: UnitIO, signals: tuple[str, ...]) -> Lag | None:
    held: dict[str, float] = {}
    changed_at: dict[str, float] = {}
    start = last = time.monotonic()
    blur = 0.0
    while last - start < (LONGEST_WATCH if changed_at else FIRST_CHANGE):
        readings = await unit_io.channel.read(signals)
        now = time.monotonic()
        blur, last = max(blur, now - last), now
        for signal, (value, problem) in zip(signals, readings, strict=True):
            if not problem and held.setdefault(signal, value) != value:
                if signal in changed_at:
                    return Lag(now - changed_at[signal], blur, changed=True)
                held[signal], changed_at[signal] = value, now
        if not held:
            return None
        await asyncio.sleep(POLL)
    stretches = [max(at - start, last - at) for at in changed_at.values()]
    return Lag(min(stretches, default=last - start), blur, bool(stretches))


def judge_lag(unit_io: UnitIO, lag: Lag | None) -> tuple[list[str], list[str]]:
    """Problems, and warnings."""
    unit = unit_io.unit
    if lag is None or unit.paced or (surely := lag.seconds - lag.blur) <= _own_pace(unit_io):
        return [], []
    if not lag.changed:
        return [], [
            f"{unit.name}: no PV or output changed in {lag.seconds:.2g} s. Unless they are at rest, "
            "the server answers from a cache that is older than that."
        ]
    found = f"{unit.name}: values change only every {lag.seconds:.2g} s, as from a cache"
    if surely > unit_io.write_window:
        return [f"{found}, so a write may not show within guards.write_window = {unit_io.write_window:g} s"], []
    # A PV in whole counts may rest for that long by itself.
    if surely > unit.hold * unit_io.seconds / 10 and not any(unit_io.rounding(pv).step for pv in unit_io.pv):
        return [f"{found}, which gives fewer than 10 samples in a hold; have the server refresh them faster"], []
    return [], [f"{found}. Each write will take that long to show, and the model will have more delay than the loop."]
