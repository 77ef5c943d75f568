"""Keeps two gateways on one host off the same unit. Across hosts, the controller's owner tag does that."""

from collections.abc import Iterable
from pathlib import Path

from filelock import BaseFileLock, FileLock, Timeout

from gateway.engine.meaning import places
from gateway.errors import RefusedError
from gateway.links.unit_io import UnitIO
from gateway.store.database import digest


def lock_unit(unit_io: UnitIO, written: Iterable[str], folder: Path) -> list[BaseFileLock]:
    """Takes all of the unit's locks, or none."""
    tags = _lock_names(unit_io, written)
    held: list[BaseFileLock] = []
    try:
        for name in sorted(tags):
            held.append(FileLock(folder / f"tunegate-{name}.lock", mode=0o666, thread_local=False))
            held[-1].acquire(blocking=False)
    except OSError as error:
        for lock in held:
            lock.release()
        cause = f"another gateway on this host holds {tags[name]}" if isinstance(error, Timeout) else str(error)
        raise RefusedError(f"unit {unit_io.unit.name} cannot be locked: {cause}") from error
    return held


def _lock_names(unit_io: UnitIO, written: Iterable[str]) -> dict[str, str]:
    """Each with its tag. One for each written node or register, so that site files meet however they spell it."""
    endpoint = [*unit_io.connection.endpoint, getattr(unit_io.connection, "unit_id", 0)]
    tags = {
        repr(place): unit_io.address(signal)
        for signal in written
        for place in places(unit_io, unit_io.destination(signal))
    }
    # Earlier releases on this host lock each loop's gain by its address.
    gains = [unit_io.address(unit_io.unit.signal(i, "gain")) for i in unit_io.loops]
    return {digest([endpoint, key])[:24]: tag for key, tag in (tags | {gain: gain for gain in gains}).items()}
