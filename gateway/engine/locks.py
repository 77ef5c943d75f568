"""Keeps two gateways on one host off the same unit. Across hosts, the controller's owner tag does that."""

from collections.abc import Iterable
from pathlib import Path

from filelock import BaseFileLock, FileLock, Timeout

from gateway.engine.errors import RefusedError
from gateway.engine.wiring import Wiring
from gateway.store.database import digest


def lock_unit(wiring: Wiring, written: Iterable[str], folder: Path) -> list[BaseFileLock]:
    """One lock for each loop's gain and each written signal, named by its tag, which site files share."""
    connection, gains = wiring.connection, [wiring.unit.signal(i, "gain") for i in wiring.loops]
    endpoint = [*connection.endpoint, getattr(connection, "unit_id", 0)]
    held: list[BaseFileLock] = []
    try:
        for address in sorted(set(map(wiring.address, (*gains, *written)))):
            name = digest([endpoint, address])[:24]
            held.append(FileLock(folder / f"tunegate-{name}.lock", mode=0o666, thread_local=False))
            held[-1].acquire(blocking=False)
    except OSError as error:
        for lock in held:
            lock.release()
        cause = f"another gateway on this host holds {address}" if isinstance(error, Timeout) else str(error)
        raise RefusedError(f"unit {wiring.unit.name} cannot be locked: {cause}") from error
    return held
