"""A gateway on a simulated unit in memory, with real SQLite and a port that tests can interfere with."""

import asyncio
from pathlib import Path

from gateway.app.simulation.site import SimulatedSite
from gateway.engine.planning.drafting import Options
from gateway.engine.running.workers import InlineWorker
from gateway.engine.service import Gateway
from gateway.methods.registry import METHODS, Method
from gateway.methods.requests import Findings, compute
from gateway.site.loading import parse_site
from gateway.store.store import Store
from gateway.tuning.identify.estimate import Estimate
from gateway.tuning.model import Element, Model
from gateway.tuning.settings import Parameter
from tests.support.sites import UNIT, small_site

FLOW = Model.of([[Element.from_lags(2.0, [2.0], delay=0.5)]])
"""The true plant of the one-loop small site."""


async def until(condition):
    async with asyncio.timeout(120):
        while not condition():  # noqa: ASYNC110
            await asyncio.sleep(0.005)


class TappedPort:
    """Logs writes. `on_write(signal, value, send)` and `on_read(readings by signal)` may interfere."""

    def __init__(self, port):
        self._port, self.writes, self.ticks = port, [], 0
        self.on_write = self.on_read = self.on_tick = None

    def __getattr__(self, name):
        return getattr(self._port, name)

    async def read(self, signals):
        readings = dict(zip(signals, await self._port.read(signals), strict=True))
        if self.on_read:
            self.on_read(readings)
        return list(readings.values())

    async def write(self, signal, value):
        if signal.endswith((".step", ".heartbeat", ".owner")):
            await self._port.write(signal, value)
            if signal.endswith(".step"):
                self.ticks += 1
                if self.on_tick:
                    self.on_tick()
            return
        self.writes.append((signal, value))
        if self.on_write:
            await self.on_write(signal, value, self._port.write)
        else:
            await self._port.write(signal, value)


class Rig:
    def __init__(self, data, state, workers=InlineWorker, controller=None, locks=None):
        """`controller` is the site data that the simulator goes by, where the gateway is to be told otherwise."""
        self.site = parse_site(data or small_site(), Path("rig.toml"))
        self.plant = SimulatedSite(parse_site(controller, Path("rig.toml")) if controller else self.site)
        self.state, self._workers, self._locks = state, workers, locks
        self.start()
        self.original = self.held()

    def start(self):
        """Also serves as a restart after `crash`."""
        self.port, self.store = TappedPort(self.plant.port()), Store(self.state)
        ports = {unit.connection: self.port for unit in self.site.units}
        self.gateway = Gateway(self.site, self.store, ports, self._workers, self._locks)
        self.gateway.recover()

    async def crash(self):
        """Ends the gateway where it stands, with no restore."""
        tasks = list(self.gateway._tasks.values())
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
        self.store.database.close()

    async def crash_after(self, writes, **options):
        """Begins a session, and crashes once the controller has taken so many writes."""

        async def hang_after(signal, value, send):
            await send(signal, value)
            if len(self.port.writes) == writes:
                await asyncio.Event().wait()

        self.port.on_write = hang_after
        await self.begin(**options)
        await until(lambda: len(self.port.writes) == writes)
        await self.crash()

    async def close(self):
        self.port.on_write = self.port.on_read = self.port.on_tick = None
        await self.gateway.close()
        self.store.close()

    def __getitem__(self, signal):
        return self.plant.read(f"{UNIT}.{signal}")

    def __setitem__(self, signal, value):
        self.plant.write(f"{UNIT}.{signal}", value)

    def held(self):
        """Settings, setpoints, loads and modes."""
        return {signal: self.plant.read(signal) for unit_io in self.gateway.units.values() for signal in unit_io.held}

    def scan(self, times):
        """Lets the controller run without the gateway's asking."""
        self.plant._units[UNIT].advance(times)

    def once(self, condition, action):
        """Runs the action after the first sample at which the condition holds."""

        def check():
            if condition():
                self.port.on_tick = None
                action()

        self.port.on_tick = check

    async def plan(self, unit=UNIT, **options):
        return await self.gateway.plan(unit, "erin", Options(**options))

    async def begin(self, unit=UNIT, **options):
        self.session = await self.plan(unit, **options)
        await self.gateway.approve(self.session, "olga", self.gateway.record(self.session).plan_hash)
        return self.session

    async def end(self):
        await self.gateway.finished(self.session)
        return self.gateway.describe(self.session).to_json()

    async def run(self, **options):
        await self.begin(**options)
        return await self.end()

    async def accept(self):
        await self.gateway.accept(self.session, "olga", self.gateway.record(self.session).proposal_hash)
        return await self.end()

    def events(self, event):
        return list(self.store.audit.entries(event=event))[::-1]


def scripted(monkeypatch, body, **traits):
    """Registers the generator function as the method `script`."""

    def plan(task):
        return (yield from body(task)) or Findings()

    monkeypatch.setitem(METHODS, "script", Method(plan, "a test's own plan", **traits))
    return "script"


def route_to(task, kp=0.8, ki=0.4, model=FLOW):
    """A certified route on the one-loop small site."""
    wanted = task.running.with_values([(Parameter("kp", 0, 0), kp), (Parameter("ki", 0, 0), ki)])
    return (yield from compute(task.verifier(Estimate(model), task.running).route_to, wanted))
