"""The bundled simulators of a site, in memory or on its connections."""

from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager

from gateway.cli.memory_port import MemoryPort
from gateway.cli.simulated_servers import build_server
from gateway.cli.simulated_units import build_unit
from gateway.links.port import Port
from gateway.site.loading import InputError
from gateway.site.schema import Site
from gateway.site.tags import Tag
from plants_sim.errors import SetupError
from plants_sim.points import Point, PointKey
from plants_sim.unit import SimulatedUnit


class SimulatedSite:
    """Every unit that has a simulator. `seed` replaces the seeds in the site file. Raises InputError."""

    def __init__(self, site: Site, seed: int | None = None) -> None:
        self._site = site
        self._units: list[SimulatedUnit] = []
        self._points: dict[str, Point] = {}
        self._homes: dict[str, tuple[SimulatedUnit, PointKey]] = {}
        for unit in site.units:
            if unit.simulator is None:
                continue
            try:
                unit_seed = unit.simulator.seed if seed is None else seed
                simulated = build_unit(unit, unit.simulator, site.time_unit, unit_seed)
            except SetupError as error:
                raise InputError(f"unit[{unit.name}].simulator: {error}") from error
            points = {unit.signal(key.row, key.role, key.col): each for key, each in simulated.points.items()}
            self._points |= {signal: points[signal] for signal in unit.signals()}
            self._homes |= {unit.signal(key.row, key.role, key.col): (simulated, key) for key in simulated.points}
            self._units.append(simulated)
        if not self._units:
            raise InputError(f"site {site.name!r} has no [unit.simulator], so there is nothing to simulate")

    def read(self, signal: str) -> float:
        return self._points[signal].read()

    def write(self, signal: str, value: float) -> None:
        """Act as an operator at the controller. Raises plants_sim.errors.RefusedError."""
        unit, key = self._homes[signal]
        unit.operate(key, value)

    def port(self) -> Port:
        """A new port, not yet connected. Free-running units move only while the site is served."""
        return MemoryPort(self._points)

    @asynccontextmanager
    async def serve(self) -> AsyncIterator[None]:
        """Listen on the site's connections, and run the free-running units. Raises InputError."""
        async with AsyncExitStack() as stack:
            for name, connection in self._site.connections.items():
                if tags := self._tags_on(name):
                    try:
                        await stack.enter_async_context(build_server(connection, tags, self._points))
                    except SetupError as error:
                        raise InputError(f"connection.{name}: {error}") from error
            for unit in self._units:
                if not unit.paced:
                    await stack.enter_async_context(unit.running_free())
            yield

    def _tags_on(self, name: str) -> dict[str, Tag]:
        """A connection serves its own units. One that no unit uses serves all that have addresses for it."""
        reaches = self._site.connections[name].reaches
        units = [unit for unit in self._site.units if unit.connection == name]
        units = units or [unit for unit in self._site.units if all(map(reaches, unit.signals().values()))]
        return {signal: tag for unit in units if unit.simulator for signal, tag in unit.signals().items()}
