"""Keeps two gateways on one host off the same unit. Across hosts, the controller's owner tag does that."""

from pathlib import Path

from filelock import BaseFileLock, FileLock, Timeout

from gateway.engine.errors import RefusedError
from gateway.engine.wiring import Wiring
from gateway.store.database import digest


def lock_unit(wiring: Wiring, folder: Path) -> list[BaseFileLock]:
    """One lock for each loop, named by where its gain lives, so that differing site files still meet."""
    connection = wiring.site.connections[wiring.unit.connection]
    endpoint = [*connection.endpoint, getattr(connection, "unit_id", 0)]
    held: list[BaseFileLock] = []
    try:
        for i in wiring.loops:
            name = digest([endpoint, wiring.address(wiring.unit.signal(i, "gain"))])[:24]
            held.append(FileLock(folder / f"tunegate-{name}.lock", mode=0o666, thread_local=False))
            held[-1].acquire(blocking=False)
    except OSError as error:
        for lock in held:
            lock.release()
        cause = "another gateway on this host holds it" if isinstance(error, Timeout) else str(error)
        raise RefusedError(f"unit {wiring.unit.name} cannot be locked: {cause}") from error
    return held
