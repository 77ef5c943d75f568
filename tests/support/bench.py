"""A writer with a real journal, on the virtual clock, before a controller that is a dictionary."""

import asyncio
import functools
import inspect
import math
import time
from pathlib import Path

from gateway.engine.documents import Plan, Result, StoredSession
from gateway.engine.states import State
from gateway.engine.writing.handshake import Handshake
from gateway.engine.writing.journal import Journal
from gateway.engine.writing.restore import restore
from gateway.engine.writing.writer import Grant, Writer
from gateway.links.channel import Channel
from gateway.links.port import Reading
from gateway.links.unit_io import SIMULATOR_IDENTITY, UnitIO
from gateway.site.loading import parse_site
from gateway.store.store import Store
from gateway.tuning.rounding import Rounding
from tests.support.sites import small_site
from tests.support.virtual_time import VirtualTime

SP, OP, MODE, LOAD, GAIN, RESET = (f"rig.flow.{role}" for role in ("sp", "op", "mode", "load", "gain", "reset"))
PV, OWNER, HEARTBEAT, STEP = "rig.flow.pv", "rig.owner", "rig.heartbeat", "rig.step"


def virtual(test):
    """Runs an async test on the virtual clock, where waiting for ever takes no time and fails."""

    def run(**arguments):
        VirtualTime().run(asyncio.wait_for(test(**arguments), 5000))

    functools.update_wrapper(run, test).__signature__ = inspect.signature(test)
    del run.__wrapped__
    return run


def raising(error):
    def fail(*_):
        raise error

    return fail


def ignore(_):
    pass


class Sampler:
    def __init__(self):
        self.calls = []

    async def keep_up(self):
        self.calls.append("keep up")

    async def wait_scan(self):
        self.calls.append("scan")
        await asyncio.sleep(0.2)


class Controller(dict):
    """`on_write[signal](value)` replaces a write, `on_read()` comes before a read, and None reads as bad."""

    def __init__(self, values):
        super().__init__(values)
        self.connected, self.writes, self.reads, self.on_write, self.on_read = True, [], [], {}, lambda: None

    def rounding(self, signal):
        return Rounding(step=0.125)

    async def connect(self):
        self.connected = True

    async def read(self, signals):
        self.reads.append(time.monotonic())
        self.on_read()
        return [Reading(math.nan, "bad quality") if self[each] is None else Reading(self[each]) for each in signals]

    async def write(self, signal, value):
        self.writes.append((signal, value))
        self.on_write.get(signal, functools.partial(self.__setitem__, signal))(value)

    def later(self, seconds, signal, value):
        asyncio.get_running_loop().call_later(seconds, self.__setitem__, signal, value)


class Bench:
    """The scan is 0.1 s and the write window 1 s. Further keywords go to the unit."""

    def __init__(self, *, auto=True, tracks=False, paced=False, watchdog=None, time_unit="s", **unit):
        data = small_site(paced=paced, watchdog=watchdog) | {"time_unit": time_unit}
        data["unit"][0] |= unit
        data["unit"][0]["loop"][0]["setpoint_tracking"] = tracks
        site = parse_site(data, Path("bench.toml"))
        values = {SP: 50.0, OP: 40.0, MODE: float(auto), GAIN: 1.0, RESET: 10.0, PV: 49.0}
        self.plant = Controller(dict.fromkeys(site.units[0].signals(), 0.0) | values)
        self.plant["rig.identity"] = SIMULATOR_IDENTITY
        self.unit_io, self.store = UnitIO(site, site.units[0], Channel("opcua", self.plant)), Store(None)
        self._session = self.store.sessions.create("rig", "running", {})
        self.start(Grant("olga", "abc", dict.fromkeys((SP, OP, MODE, LOAD, GAIN, RESET), (0.0, 60.0))))
        self.ledger.known = {signal: self.plant[signal] for signal in self.unit_io.still(self.plant)}
        self.alarms, self.waits, self._began = [], [], time.monotonic()

    def start(self, grant=None):
        """Also serves as a restart."""
        self.journal = self._journal()
        self.writer = Writer(self.unit_io, self.journal, grant)
        self.ledger, self.readings, self.handshake = self.journal.ledger, self.writer.readings, Handshake(self.writer)

    def _journal(self):
        row, plan = self.store.sessions.get(self._session), Plan.model_construct(start={})
        return Journal(
            self.store, StoredSession(row.id, row.unit, State(row.state), "", plan, Result(), row.ledger, "", None)
        )

    @property
    def elapsed(self):
        return round(time.monotonic() - self._began, 3)

    @property
    def stored(self):
        return self._journal().ledger

    def events(self, event):
        return [entry["data"] for entry in self.store.audit.entries(event=event)][::-1]

    async def settle(self, *writes):
        """Makes the writes, each seen to hold, and then forgets the traffic."""
        for write in writes:
            await self.readings.look()
            await self.writer.change(*write)
            await self.writer.clock.wait_scan()
        await self.readings.look()
        self.plant.writes, self.plant.reads, self._began = [], [], time.monotonic()

    async def restore(self):
        return await restore(
            self.writer,
            self.handshake,
            lambda reason: self.alarms.append((self.elapsed, reason)),
            lambda: self.waits.append(self.elapsed),
        )
