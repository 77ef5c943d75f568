"""The bundled simulators of a site, in memory or on its connections."""

import asyncio
from collections import deque
from collections.abc import AsyncIterator, Callable
from contextlib import AsyncExitStack, asynccontextmanager
from functools import partial

from gateway.app.simulation.memory_port import MemoryPort
from gateway.app.simulation.servers import build_server, with_inlets
from gateway.app.simulation.units import build_unit
from gateway.errors import InputError
from gateway.links.port import Port
from gateway.site.schema import Site, Unit
from gateway.site.tags import COMMIT, WRITE, Tag
from plants_sim.background import in_background
from plants_sim.errors import SetupError
from plants_sim.faults import Fault, Link
from plants_sim.points import Point, PointKey
from plants_sim.unit import SimulatedUnit

LOGGED_WRITES = 200_000


class SimulatedSite:
    """Every unit that has a simulator. `seed` replaces the seeds in the site file. Raises InputError."""

    def __init__(self, site: Site, seed: int | None = None) -> None:
        self._site = site
        self._units: dict[str, SimulatedUnit] = {}
        self._homes: dict[str, tuple[SimulatedUnit, PointKey]] = {}
        self._served: dict[str, Point] = {}
        self.writes: deque[tuple[str, float]] = deque(maxlen=LOGGED_WRITES)
        """The signal and value of the latest writes by clients, applied or not."""
        self.on_write: Callable[[str, float], None] | None = None
        """Called as a client's write arrives, so a fault that it injects already acts on that write."""
        self.on_landed: Callable[[str, float], None] | None = None
        """Called once the controller has taken a client's write, however late, with the value that it took."""
        for unit in site.units:
            try:
                self._add(unit, seed)
            except SetupError as error:
                raise InputError(f"unit[{unit.name}].simulator: {error}") from error
        if not self._units:
            raise InputError(f"site {site.name!r} has no [unit.simulator], so there is nothing to simulate")

    def read(self, signal: str) -> float:
        """What the controller holds, whatever a fault shows to clients."""
        unit, key = self._homes[signal]
        return unit.points[key].read()

    def write(self, signal: str, value: float) -> None:
        """Act as an operator at the controller. Raises plants_sim.errors.RefusedError."""
        unit, key = self._homes[signal]
        unit.operate(key, value)

    def advance(self, unit: str, scans: int) -> None:
        """Lets a unit run with no clock and no client."""
        self._units[unit].advance(scans)

    def inject(
        self,
        unit: str,
        kind: str,
        *,
        signal: str | None = None,
        value: float | None = None,
        duration: float | None = None,
        at: float = 0.0,
    ) -> Fault:
        """The arguments are the keys of [[unit.simulator.fault]]. Raises plants_sim.errors.SetupError."""
        if signal is not None and f"{unit}.{signal}" not in self._homes:
            raise SetupError(f"fault: the unit maps no signal {signal!r}; name one as in 'level.gain'")
        fault = Fault.of(kind, self._homes[f"{unit}.{signal}"][1] if signal else None, value, duration)
        self._units[unit].inject(fault, at)
        return fault

    def clear_faults(self) -> None:
        """Ends those in force. A restart runs its course, and delayed writes and modes still come."""
        for unit in self._units.values():
            unit.faults.active.clear()

    @property
    def writes_in_flight(self) -> int:
        """How many delayed writes have yet to land."""
        return sum(len(unit.outside.in_flight) for unit in self._units.values())

    def port(self) -> Port:
        """A new port, not yet connected. Free-running units move only while the site is served."""
        tags = _tags_of([unit for unit in self._site.units if unit.simulator])
        points = with_inlets(tags, self._served, lambda tag: tag.model_dump_json(exclude={"value"}))
        return MemoryPort(points, Link([unit.faults for unit in self._units.values()]))

    @asynccontextmanager
    async def serve(self) -> AsyncIterator[None]:
        """Listen on the site's connections, and run the free-running units. Raises InputError."""
        async with AsyncExitStack() as stack:
            stack.push_async_callback(self._drop_writes_in_flight)
            for names in self._by_endpoint():
                units = {name: self._units_on(name) for name in names}
                devices = [(self._site.connections[name], _tags_of(units[name])) for name in names]
                served = dict.fromkeys(unit.name for each in units.values() for unit in each)
                link = Link([self._units[unit].faults for unit in served])
                try:
                    await stack.enter_async_context(build_server(devices, self._served, link))
                except SetupError as error:
                    raise InputError(f"connection.{names[0]}: {error}") from error
            for unit in self._units.values():
                running = unit.run_through_outages() if unit.paced else unit.follow_wall_clock()
                await stack.enter_async_context(in_background(running))
            yield

    async def _drop_writes_in_flight(self) -> None:
        tasks = [task for unit in self._units.values() for task in unit.outside.in_flight]
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)

    def _add(self, unit: Unit, seed: int | None) -> None:
        if unit.simulator is None:
            return
        unit_seed = unit.simulator.seed if seed is None else seed
        simulated = self._units[unit.name] = build_unit(unit, unit.simulator, self._site.time_unit, unit_seed)
        for limit in unit.outside_limits:
            simulated.add_gauge(f"{limit.name}.limit", sum(limit.limits) / 2)
        keys = {unit.signal(key.row, key.role, key.col): key for key in simulated.points}
        for signal in [signal for signal in unit.signals() if not signal.endswith((WRITE, COMMIT))]:
            key = keys[signal]
            self._homes[signal] = simulated, key
            self._served[signal] = simulated.outside.point(key, partial(self._log, signal), partial(self._tell, signal))
        for fault in unit.simulator.fault:
            self.inject(unit.name, **fault.model_dump())

    def _log(self, signal: str, value: float) -> None:
        self.writes.append((signal, value))
        if self.on_write:
            self.on_write(signal, value)

    def _tell(self, signal: str, value: float) -> None:
        if self.on_landed:
            self.on_landed(signal, value)

    def _by_endpoint(self) -> list[list[str]]:
        """The names of the connections that each server answers."""
        servers: dict[object, list[str]] = {}
        for name, connection in self._site.connections.items():
            if self._units_on(name):
                servers.setdefault((connection.protocol, connection.endpoint), []).append(name)
        return list(servers.values())

    def _units_on(self, name: str) -> list[Unit]:
        """A connection serves its own units. One that no unit uses serves all that have addresses for it."""
        reaches = self._site.connections[name].reaches
        units = [unit for unit in self._site.units if unit.connection == name]
        units = units or [unit for unit in self._site.units if all(map(reaches, unit.signals().values()))]
        return [unit for unit in units if unit.simulator]


def _tags_of(units: list[Unit]) -> dict[str, Tag]:
    return {signal: tag for unit in units for signal, tag in unit.signals().items()}
