"""Runs seeds against the real daemon, with the simulator in this process."""

import asyncio
import time
from contextlib import asynccontextmanager, closing, suppress
from dataclasses import dataclass, field

import httpx

from gateway.app.simulation.site import SimulatedSite
from gateway.engine.states import AFTER_UNDO
from gateway.site.loading import load_site
from gateway.store.store import Store
from tests.chaos.checks import unannounced, unapproved, unlogged, wrong_values
from tests.chaos.scripts import Script, chaos_site, script_for
from tests.chaos.striker import Striker
from tests.support.processes import Deployment
from tests.support.rig import until

PATIENCE = 120.0
"""Seconds for one phase to come to rest."""
POLL = 0.1
SETTLING_SAMPLES = 400
MOVING = (".pv", ".op", ".step", ".heartbeat")


@dataclass
class Result:
    script: Script
    state: str = "unfinished"
    reason: str | None = None
    alarms: list[str] = field(default_factory=list)
    """The signals that the session lists as unresolved."""
    fired: list[str] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)


class Stage:
    def __init__(self, deployment):
        self.deployment, self.site = deployment, load_site(deployment.file)
        self.plant, self.daemon = SimulatedSite(self.site), None
        self.units = {unit.name: unit for unit in self.site.units}
        self.originals = {name: self.held(name) for name in self.units}

    def held(self, unit):
        """Settings, setpoints, loads, modes and the owner, as the controller has them."""
        moving = (*MOVING, *(self.units[unit].signal(inner, "sp") for _, inner in self.units[unit].cascades))
        return {name: self.plant.read(name) for name in self.units[unit].signals() if not name.endswith(moving)}

    def reset(self, unit):
        originals = self.originals[unit]
        # Modes go first, since a tracking setpoint can be written only in auto. A target brings its mode along.
        for signal in sorted(originals, key=lambda each: (not each.endswith("_target"), not each.endswith(".mode"))):
            if self.plant.read(signal) != originals[signal]:
                self.plant.write(signal, originals[signal])
        for count in range(SETTLING_SAMPLES):
            self.plant.write(f"{unit}.step", count)

    def start_daemon(self):
        """The process is known at once, since a strike may land while it recovers."""
        self.daemon = self.deployment.spawn("serve").process

    async def request(self, path, body=None):
        """The response, or None if the daemon is gone."""
        method = "GET" if body is None else "POST"
        with suppress(httpx.TransportError):
            return await asyncio.to_thread(self.deployment.http.request, method, f"/api/v1{path}", json=body)

    async def insist(self, path, body):
        """The daemon may still be starting, or its link mending."""
        deadline = time.monotonic() + PATIENCE / 2
        while time.monotonic() < deadline:
            response = await self.request(path, body)
            if response and response.is_success:
                return response.json()
            await asyncio.sleep(POLL)
        raise TimeoutError(f"{path} was never granted: {response and response.text}")


@asynccontextmanager
async def staged(folder):
    with Deployment(folder, chaos_site()) as deployment:
        stage = Stage(deployment)
        async with stage.plant.serve():
            stage.start_daemon()
            yield stage


class Run:
    def __init__(self, stage, seed):
        self._stage, self._script = stage, script_for(seed)
        self._unit, self.result = self._script.unit, Result(self._script)
        self.stuck = False
        self._striker = Striker(self._script, stage.plant, stage.units[self._unit].loops[0], lambda: stage.daemon)

    async def play(self):
        stage = self._stage
        stage.reset(self._unit)
        stage.plant.on_write = self._striker.on_write
        try:
            await self._phases()
        except TimeoutError as error:
            self.result.problems.append(str(error))
            self.stuck = True
        finally:
            stage.plant.on_write = None
        self.result.fired = self._striker.fired
        return self.result

    async def _phases(self):
        script = self._script
        session = await self._stage.insist(
            "/sessions", {"unit": self._unit, "method": script.method, "seed": script.seed}
        )
        last = script.strikes[-1].phase
        session = await self._phase("session", session, "approve", {"hash": session["plan_hash"]})
        if session["state"] == "proposed" and last != "session":
            session = await self._phase("accept", session, "accept", {"hash": session["proposal_hash"]})
        if session["state"] == "applied" and last == "rollback":
            await self._phase("rollback", session, "rollback", {})

    async def _phase(self, phase, session, action, body):
        stage, path = self._stage, f"/sessions/{session['id']}"
        stage.plant.writes.clear()
        self._striker.begin(phase)
        with closing(Store(stage.deployment.state)) as store:
            earlier = len(list(store.audit.entries(session=session["id"])))
            # A strike may take the daemon away before it answers.
            response = await stage.request(f"{path}/{action}", body)
            if response and not response.is_success:
                self.result.problems.append(f"{action} was refused: {response.text}")
            session = await self._come_to_rest(path)
            entries = list(store.audit.entries(session=session["id"]))[::-1][earlier:]
            broken_chain = store.audit.verify().problem
        await self._let_faults_play_out()
        wanted, operators = dict(stage.originals[self._unit]), self._striker.operator_changes
        if session["state"] == "applied":
            wanted |= {change["signal"]: change["new"] for change in session["changes"]}
        wanted |= {signal: wanted[signal.removesuffix("_target")] for signal in wanted} | operators
        wanted = {signal: value for signal, value in wanted.items() if signal not in self._striker.operators_own}
        held = {signal: stage.plant.read(signal) for signal in wanted}
        # No alarm makes up for undoing what the operator did.
        problems = wrong_values(held, {signal: value for signal, value in wanted.items() if signal in operators})
        ours = {signal: value for signal, value in wanted.items() if signal not in operators}
        problems += unannounced(held, ours, session["unresolved"])
        self.result.alarms += [each["signal"] for each in session["unresolved"]]
        # Approvals and the audit log name the mode, wherever it is written.
        writes = [(signal.removesuffix("_target"), value) for signal, value in stage.plant.writes]
        setpoint = f"{self._unit}.flow.sp"
        had = [(setpoint, values[setpoint]) for values in (stage.originals[self._unit], wanted) if setpoint in values]
        problems += unapproved(writes, session, phase, had) + unlogged(writes, entries)
        problems += [broken_chain] if broken_chain else []
        problems += [session["reason"]] if "internal error" in (session["reason"] or "") else []
        self.result.problems += [f"after {action} of session {session['id']}: {problem}" for problem in problems]
        if session["unresolved"]:
            await stage.insist(f"{path}/acknowledge", {})
        self.result.state, self.result.reason = session["state"], session["reason"]
        return session

    async def _let_faults_play_out(self):
        """What lands or follows after the session has ended counts against it too."""
        plant, strikes = self._stage.plant, self._script.strikes
        await self._striker.finish()
        await until(lambda: not plant.writes_in_flight)
        await asyncio.sleep(max((each.value for each in strikes if each.kind == "late_mode"), default=0))
        plant.clear_faults()

    async def _come_to_rest(self, path):
        stage, striker, deadline = self._stage, self._striker, time.monotonic() + PATIENCE
        progress = None
        while time.monotonic() < deadline:
            if striker.stop_wanted.is_set():
                striker.stop_wanted.clear()
                await stage.request(f"{path}/stop", {})
            if stage.daemon.poll() is not None:
                await striker.finish()
                self._restart_daemon()
            if striker.signalled is not stage.daemon and (response := await stage.request(path)):
                progress = response.json()["progress"]
                if not progress and striker.signalled is not stage.daemon:
                    return response.json()
            with suppress(TimeoutError):
                await asyncio.wait_for(striker.stop_wanted.wait(), POLL)
        raise TimeoutError(f"{path} never came to rest: {progress}")

    def _restart_daemon(self):
        stage, code = self._stage, self._stage.daemon.returncode
        if self._striker.signalled is not stage.daemon or code > 0:
            self.result.problems.append(f"the daemon ended by itself, or badly, with code {code}")
        with closing(Store(stage.deployment.state)) as store:
            if code == 0 and store.sessions.find(states=list(AFTER_UNDO)):
                self.result.problems.append("SIGTERM left the restore to the next daemon")
        stage.start_daemon()


async def campaign(folder, seeds):
    """Yields each run's result. A run that never came to rest spoils its stage, so the next gets a new one."""
    seeds = list(seeds)
    while seeds:
        home = folder / f"from-seed-{seeds[0]}"
        home.mkdir()
        async with staged(home) as stage:
            while seeds:
                run = Run(stage, seeds.pop(0))
                yield await run.play()
                if run.stuck:
                    break
