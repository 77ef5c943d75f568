"""Rule 14 with real processes: the terminal, the log or the disk fails."""

import asyncio
import contextlib
import fcntl
import os
import resource
import signal
import sqlite3
import subprocess
import sys

import httpx
import pytest

from gateway.app.simulation.site import SimulatedSite
from gateway.site.loading import load_site
from gateway.store.store import Store
from tests.support.processes import Deployment
from tests.support.rig import until
from tests.support.sites import small_site


class Host:
    """A daemon whose log is a small pipe, and a plant in this process."""

    def __init__(self, deployment):
        self.deployment, self.plant = deployment, SimulatedSite(load_site(deployment.file))
        self.original, self.daemon, self.log = self.held(), None, None

    def held(self):
        return {role: self.plant.read(f"rig.flow.{role}") for role in ("sp", "mode", "gain", "reset")}

    async def start(self, name, *options, under=()):
        self.log, self.log_end = os.pipe()
        fcntl.fcntl(self.log, fcntl.F_SETPIPE_SZ, 1 << 20)
        arguments = [name, self.deployment.file, "--state", self.deployment.state, *options]
        command = [*under, sys.executable, "-m", "gateway", *arguments]
        streams = {"stdin": subprocess.DEVNULL, "stdout": self.log_end, "stderr": self.log_end}
        self.daemon = await asyncio.to_thread(subprocess.Popen, command, **streams)

    async def until_ready(self, status):
        async with asyncio.timeout(100):
            while True:
                with contextlib.suppress(httpx.TransportError):
                    if (answer := await asyncio.to_thread(self.deployment.http.get, "/readyz")).status_code == status:
                        return answer.json()["problems"]
                await asyncio.sleep(0.1)

    async def relay_test(self, when, strike, *, begin=True):
        def watch(signal, value):
            if when(signal, value):
                self.plant.on_write = None
                strike()

        self.plant.on_write = watch
        session = await asyncio.to_thread(self.deployment.begin, method="simc") if begin else None
        await until(lambda: self.plant.on_write is None or self.daemon.poll() is not None)
        assert self.plant.on_write is None, os.read(self.log, 1 << 20).decode()[-1000:]
        return session

    def stall_log(self):
        """Fills the pipe to the last byte through a second opening, which alone does not block."""
        filler = os.open(f"/proc/self/fd/{self.log_end}", os.O_WRONLY | os.O_NONBLOCK)
        for size in (4096, 1):
            with contextlib.suppress(BlockingIOError):
                while True:
                    os.write(filler, b"\n" * size)
        os.close(filler)


@pytest.fixture
async def hosts(tmp_path):
    async with contextlib.AsyncExitStack() as stack:

        async def make(protocol="modbus", *, demo=False, under=()):
            data = small_site(protocol=protocol)
            data["unit"][0].setdefault("guards", {})["allow_manual_without_watchdog"] = True
            host = Host(stack.enter_context(Deployment(tmp_path, data)))
            await stack.enter_async_context(host.plant.serve())
            stack.callback(lambda: (host.daemon.kill(), host.daemon.wait()))
            if demo:
                await host.start("demo", "--no-sim", "--unattended", "--method", "simc")
            else:
                await host.start("serve", under=under)
                await host.until_ready(200)
            return host

        yield make


def in_manual(signal, _):
    return signal.endswith(".op")


@pytest.mark.parametrize("protocol", ["modbus", pytest.param("opcua", marks=pytest.mark.slow)])
async def test_a_closed_terminal_restores(hosts, protocol):
    host = await hosts(protocol)
    await host.relay_test(in_manual, lambda: (os.close(host.log), host.daemon.send_signal(signal.SIGHUP)))
    assert await asyncio.to_thread(host.daemon.wait, 60) == 0 and host.held() == host.original


@pytest.mark.slow
@pytest.mark.parametrize("fate", ["closed", "stalled"])
async def test_a_session_needs_no_log_and_says_that_it_has_none(hosts, fate):
    host = await hosts()
    session = await host.relay_test(in_manual, host.stall_log if fate == "stalled" else lambda: os.close(host.log))
    assert "the log is losing lines" in (await host.until_ready(503))[0]
    assert (await asyncio.to_thread(host.deployment.ended, session))["state"] == "proposed"
    host.daemon.terminate()
    assert await asyncio.to_thread(host.daemon.wait, 60) == 0 and host.held() == pytest.approx(host.original)


@pytest.mark.slow
async def test_under_nohup_a_session_outlives_its_terminal(hosts):
    host = await hosts(under=["nohup"])
    session = await host.relay_test(in_manual, lambda: host.daemon.send_signal(signal.SIGHUP))
    assert (await asyncio.to_thread(host.deployment.ended, session))["state"] == "proposed"
    assert await host.until_ready(200) == []


@pytest.mark.slow
@pytest.mark.parametrize(("fate", "ending"), [("closed", signal.SIGHUP), ("stalled", signal.SIGQUIT)])
async def test_the_demo_restores_reports_and_exits_without_its_terminal(hosts, fate, ending):
    host = await hosts(demo=True)
    lose_terminal = host.stall_log if fate == "stalled" else lambda: os.close(host.log)
    await host.relay_test(in_manual, lambda: (lose_terminal(), host.daemon.send_signal(ending)), begin=False)
    assert await asyncio.to_thread(host.daemon.wait, 60) == 1 and host.held() == host.original
    assert "stopped by demo" in (host.deployment.state / "report-1.html").read_text()


async def test_a_full_disk_raises_the_alarm_and_logs_nothing_that_was_not_stored(hosts):
    host = await hosts()
    http, state = host.deployment.http, host.deployment.state
    planned = await asyncio.to_thread(host.deployment.api, "/sessions", unit="rig", method="simc")
    unlimited = (resource.RLIM_INFINITY, resource.RLIM_INFINITY)
    resource.prlimit(host.daemon.pid, resource.RLIMIT_FSIZE, ((state / "tunegate.db-wal").stat().st_size, unlimited[1]))
    answer = await asyncio.to_thread(http.post, "/api/v1/sessions/1/approve", json={"hash": planned["plan_hash"]})
    assert answer.status_code == 503 and await host.until_ready(503) == ["the audit log cannot be written"]
    resource.prlimit(host.daemon.pid, resource.RLIMIT_FSIZE, unlimited)
    await host.until_ready(200)
    log = os.read(host.log, 1 << 20).decode()
    assert '"action": "planned"' in log and '"action": "approved"' not in log and host.held() == host.original


def test_every_commit_reaches_the_disk(tmp_path, monkeypatch):
    """Most builds of SQLite default to FULL, which would hide a missing pragma."""
    connect = sqlite3.connect

    def careless_connect(*arguments, **options):
        connection = connect(*arguments, **options)
        connection.execute("PRAGMA synchronous = OFF")
        return connection

    monkeypatch.setattr(sqlite3, "connect", careless_connect)
    store = Store(tmp_path)
    assert store.database.execute("PRAGMA synchronous").fetchone()[0] == 2
    store.close()
