"""One seeded history: a session, then perhaps its accept and rollback, under faults, on a virtual clock."""

import asyncio
import copy
import json
import random
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple
from unittest.mock import patch

from gateway.app.simulation.site import SimulatedSite
from gateway.engine.documents import StoredSession
from gateway.engine.planning.drafting import Options
from gateway.engine.service import Gateway
from gateway.errors import RefusedError
from gateway.methods.registry import METHODS
from gateway.site.loading import parse_site
from gateway.store.store import Store
from plants_sim.errors import RefusedError as PlantRefusedError
from tests.histories.judge import SCAN, Judge
from tests.histories.network import Network
from tests.histories.procedures import PROCEDURES, RememberingWorker
from tests.support.sites import UNIT, small_site
from tests.support.virtual_time import VirtualTime

ROLES = ("sp", "op", "load", "mode", "gain", "reset")
WRITE_WINDOW, WATCHDOG = 10.0, 6.0
"""Seconds."""
FAULTS = ("refused_writes", "unanswered_writes", "clamped_writes", "overwritten_writes")
EVENTS = (
    *FAULTS,
    "delay",
    "outage",
    "operator",
    "operator",
    "operator",
    "crash",
    "crash",
    "edit",
    "stop",
    "clock",
    "disk",
)


class Outcome(NamedTuple):
    problems: list
    writes: int
    alarmed: bool
    story: list


def site_data(rng, data):
    unit, loops = data["unit"][0], data["unit"][0]["loop"]
    unit |= {"sample": SCAN * rng.choice([1, 1, 3]), "scan": SCAN}
    unit["guards"] = {"write_window": WRITE_WINDOW, "allow_manual_without_watchdog": True, "watchdog_timeout": WATCHDOG}
    for loop in loops:
        loop["setpoint_tracking"] = rng.random() < 0.25
    for name, owner in (("heartbeat", unit), ("owner", unit)) * (rng.random() < 0.5):
        owner["tags"][name] = {"node": f"ns=2;s={name}"}
    for loop in loops * (rng.random() < 0.3):
        loop["tags"]["mode_target"] = {"node": f"ns=2;s={loop['name']}.target"}
    del data["connection"]["modbus"]
    return data


class History:
    PREFIX, ROLES = f"{UNIT}.flow.", ROLES
    """A role is what follows the prefix in a signal's name."""
    SESSION = (5.0, 30.0)
    """Seconds after its approval between which a session is struck."""
    CALM = ("", "", "session", "session accept")
    """The jobs that are spared, so that the later ones are reached."""

    def __init__(self, seed, clock):
        rng = self._rng = random.Random(seed)
        self._clock, self.story = clock, []
        self._data = site_data(rng, self._plain_site())
        self._watched = "owner" in self._data["unit"][0]["tags"]
        self._site = parse_site(self._data, Path("history.toml"))
        self._plant, loop = SimulatedSite(self._site, seed), self._site.units[0].loops[0]
        self._tracks, self._armed, self._doing = loop.setpoint_tracking, False, "session"
        lag = rng.choice([0, 0, 0, 1.0, 3.0])
        late = rng.choice([0, 1.0]) if loop.tags.mode_target else 0
        self._network = Network(self._plant, self._site.units[0].signals(), lag, late, self._see_write)
        self._target = "_target" if loop.tags.mode_target else ""
        self._note(f"{self._still_values()}, tracks {self._tracks}, lag {lag}, late {late}, watchdog {self._watched}")
        self.judge, self.count, self.alarmed = self._new_judge(lag, late), 0, False
        self._plant.on_landed = lambda signal, _: self.judge.landed(self._role(signal))
        self._store, self._wrong_site = Store(None), False
        self._claimed = False
        self._start(self._site)

    def __getitem__(self, role):
        return self._plant.read(self.PREFIX + role)

    def _plain_site(self):
        return small_site(paced=False, mode=self._rng.choice(["auto", "auto", "manual"]))

    def _new_judge(self, lag, late_mode):
        return Judge(lag, late_mode, self._tracks)

    def _method(self):
        return "relay" if not self["mode"] or self._rng.random() < 0.4 else "trial"

    def _role(self, signal):
        return signal.removeprefix(self.PREFIX).removesuffix("_target")

    async def run(self):
        background = [
            asyncio.create_task(each)
            for each in (self._plant._units[UNIT].follow_wall_clock(), self._watch_the_watchdog())
        ]
        self._session = await self._gateway.plan(UNIT, "erin", Options(method=self._method()))
        calm = self._rng.choice(self.CALM).split()
        for self._doing, goal in (("session", "proposed"), ("accept", "applied"), ("rollback", "rolled_back")):
            if not await self._job(quiet=self._doing in calm) or self._record().state != goal or self.judge.acts:
                break
        for task in background:
            task.cancel()
        if problem := self._store.audit.verify().problem:
            self.judge.problems.append(problem)

    async def _job(self, quiet):
        before, record, rng = self._still_values(), self._record(), self._rng
        self.judge.begin(before)
        self._note(self._doing)
        try:
            if self._doing == "session":
                await self._gateway.approve(self._session, "olga", record.plan_hash)
            elif self._doing == "accept":
                await self._gateway.accept(self._session, "olga", record.proposal_hash)
            else:
                await self._gateway.roll_back(self._session, "olga")
        except RefusedError:
            return False
        span = self.SESSION if self._doing == "session" else (0.0, 3.0)
        await asyncio.sleep(rng.uniform(*span))
        for _ in range(0 if quiet else rng.randint(1, 3)):
            await self._event(rng.choice(EVENTS))
            await asyncio.sleep(rng.choice([0, rng.uniform(0, 1), rng.uniform(0, 8)]))
        async with asyncio.timeout(3000):
            await self._gateway.finished(self._session)
        # Anything still on its way must land before the unit is judged.
        await asyncio.sleep(WRITE_WINDOW + WATCHDOG)
        self._judge_end(before, record)
        return not self.alarmed

    def _judge_end(self, before, earlier):
        record, wanted = self._record(), dict(before)
        if record.state != earlier.state and self._doing != "session":
            changes = record.result.changes
            ends = (
                [(c.signal, c.new) for c in changes]
                if self._doing == "accept"
                else [(c.signal, c.old) for c in changes[::-1]]
            )
            wanted |= {self._role(signal): value for signal, value in ends}
        alarms = {self._role(each.signal) for each in record.result.unresolved}
        values, self.alarmed = self._still_values(), bool(alarms)
        self._note(f"{record.state}: {record.result.reason}; alarms {sorted(alarms)}; {values}")
        self.judge.end(values, wanted, alarms, set(values))
        if self._target_differs() or self._owner():
            self.judge.problems.append("the mode's target, or the owner tag, was left changed")

    def _target_differs(self):
        return self["mode" + self._target] != self["mode"]

    async def _event(self, kind):
        rng, quick = self._rng, self._rng.uniform(0.2, 4)
        if kind in FAULTS:
            self._note(f"{kind} for {quick:.1f}")
            self._plant.inject(UNIT, kind, duration=quick)
        elif kind == "delay":
            self._network.delaying_until, self._network.delay = time.monotonic() + quick, rng.uniform(0.5, 5.5)
            self._note(f"for {quick:.1f}, writes land {self._network.delay:.1f} late")
        elif kind == "outage":
            self._network.down_until = time.monotonic() + (length := rng.choice([quick, 20.0, 20.0, 700.0]))
            self._note(f"outage for {length:.1f}")
        elif kind == "operator":
            await self._operate()
        elif kind in ("crash", "edit"):
            await self._crash(edited=kind == "edit")
        elif kind == "stop":
            self._note("stop")
            with suppress(RefusedError):
                self._gateway.stop(self._session, "olga")
        elif kind == "clock":
            self._clock.wall_offset += rng.choice([-1, 1]) * rng.choice([30, 3600, 86400])
            self._note(f"wall clock at {self._clock.wall_offset}")
        else:
            self._note("the disk fails")
            self._store.database.execute("PRAGMA query_only = ON")
            await asyncio.sleep(3 * quick)
            self._store.database.execute("PRAGMA query_only = OFF")

    def _operators_choice(self):
        rng = self._rng
        near = {"sp": rng.uniform(50, 52), "gain": rng.uniform(0.25, 0.6), "reset": rng.uniform(0.12, 0.3)}
        far = {"sp": rng.uniform(44, 48), "gain": rng.uniform(0.1, 0.2), "load": -1.5}
        return rng.choice(
            [
                [rng.choice(list(near.items()))],
                [rng.choice(list(far.items()))],
                [("mode", 1.0 - self["mode"])],
                [("mode", 0.0), ("op", rng.uniform(30, 34))],
            ]
        )

    async def _operate(self):
        for role, value in self._operators_choice():
            old = self[role]
            if role.endswith("op") and self[role.removesuffix("op") + "mode"]:
                await asyncio.sleep(1.0 + SCAN)
            with suppress(PlantRefusedError):
                if old != value:
                    self._plant.write(self.PREFIX + role + self._target * role.endswith("mode"), value)
                    self.judge.operator(role, old, value)
                    self._note(f"the operator sets {role} from {old:g} to {value:g}")

    async def _crash(self, edited):
        await self._kill()
        await asyncio.sleep(self._rng.choice([0.5, 3.0, 20.0, 700.0]))
        if self._rng.random() < 0.5:
            await self._operate()
            await asyncio.sleep(self._rng.uniform(0, 5))
        if edited:
            data = copy.deepcopy(self._data)
            if self._rng.random() < 0.5:
                data["connection"]["opcua"]["url"] = "opc.tcp://127.0.0.1:2"
            else:
                data["unit"][0]["loop"][0]["tags"]["gain"]["scale"] = 10.0
            self._wrong_site = True
            self._start(parse_site(data, Path("edited.toml")))
            await asyncio.sleep(10)
            if self._record().state in ("running", "restoring") and not self._gateway.alarms():
                self.judge.problems.append("an edited site file raised no alarm")
            await self._kill()
            self._wrong_site = False
        self._start(self._site)

    async def _kill(self):
        """Only what the database holds at this instant survives."""
        self._note("killed")
        image, self._store = self._store.database._connection.serialize(), Store(None)
        self._store.database._connection.deserialize(image)
        tasks = list(self._gateway._tasks.values())
        # A wait that ends at this very instant can swallow one cancellation.
        while any([task.cancel() for task in tasks]):  # noqa: ASYNC110, C419
            await asyncio.sleep(0)

    def _start(self, site):
        self._note("started")
        self._network.connected = False
        self._gateway = Gateway(site, self._store, {"opcua": self._network}, RememberingWorker)
        self._gateway.recover()

    def _see_write(self, signal, value):
        role = self._role(signal)
        if self._wrong_site:
            self.judge.problems.append(f"{signal} was written under an edited site file")
        if signal.endswith(".owner"):
            self._claimed = bool(value)
        if role in self.ROLES:
            self.count += 1
            self._note(f"the gateway writes {role} = {value:g} over {self[role]:g}")
            self.judge.write(role, self[role], value, self._last_intent(), self._approved(role))

    def _last_intent(self):
        """While the disk fails, a restore's entries wait in memory."""
        waiting = [json.loads(entry[-1]) for entry in self._store.audit._backlog if entry[2] == "write_intent"]
        stored = (entry["data"] for entry in self._store.audit.entries(event="write_intent", limit=1))
        return waiting[-1] if waiting else next(stored, None)

    def _approved(self, role):
        record, signal = self._record(), self.PREFIX + role
        if self._doing == "session":
            return [(each.low, each.high) for each in record.plan.writes if each.signal == signal]
        end = "new" if self._doing == "accept" else "old"
        return [(getattr(each, end),) * 2 for each in record.result.changes if each.signal == signal]

    async def _watch_the_watchdog(self):
        while self._watched:
            if self._armed and self._claimed and not self._owner():
                self.judge.fired_at = time.monotonic()
                self._note("the watchdog has fired")
            self._armed = bool(self._owner())
            await asyncio.sleep(SCAN)

    def _owner(self):
        return self._watched and self._plant.read(f"{UNIT}.owner")

    def _still_values(self):
        moving = "op" if self["mode"] else "sp" if self._tracks else None
        return {role: self[role] for role in ROLES if role != moving}

    def _record(self):
        return StoredSession.of(self._store.sessions.get(self._session))

    def _note(self, what):
        self.story.append(f"{time.monotonic():8.2f} {what}")


def run_history(seed, kind=History):
    clock = VirtualTime()

    async def play():
        history = kind(seed, clock)
        try:
            await history.run()
        except TimeoutError:
            history.judge.problems.append("the job never came to rest")
        return Outcome(history.judge.problems, history.count, history.alarmed, history.story)

    with patch.dict(METHODS, PROCEDURES):
        return clock.run(play())
