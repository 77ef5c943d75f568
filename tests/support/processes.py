"""The tunegate command, as users run it."""

import json
import os
import subprocess
import sys
import time

import httpx

from gateway.app.demo.stage import Child
from gateway.store.store import Store
from tests.support.sites import write_site


def tunegate(*arguments, env=None, **options):
    command = [sys.executable, "-m", "gateway", *map(str, arguments)]
    environment = os.environ | (env or {})
    return subprocess.run(command, capture_output=True, text=True, env=environment, check=False, **options)


def tunegate_json(*arguments, **options):
    done = tunegate(*arguments, "--json", **options)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def wait_for(condition, patience=120.0):
    deadline = time.monotonic() + patience
    while not (found := condition()):
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(0.02)
    return found


class Deployment:
    """A site file, a state folder with an operator in it, and the processes that use them."""

    def __init__(self, folder, data):
        self.folder, self.state, self.file = folder, folder / "state", write_site(folder / "site.toml", data)
        self.url, self._children = f"http://127.0.0.1:{data['server']['port']}", []
        store = Store(self.state)
        store.accounts.add("olga", "operator", "test")
        self.token = store.accounts.issue_token("olga", "test")
        store.close()
        self.http = httpx.Client(base_url=self.url, headers={"Authorization": f"Bearer {self.token}"}, timeout=30)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.http.close()
        for child in reversed(self._children):
            child.process.kill()
            child.process.communicate()

    def spawn(self, name):
        """Starts `sim` or `serve` without waiting for it."""
        arguments = {"sim": [], "serve": ["--state", str(self.state)]}
        self._children.append(Child([name, str(self.file), *arguments[name]], self.folder / f"{name}.log"))
        return self._children[-1]

    def start(self, *commands):
        """Starts `sim` or `serve`, or both, and returns the last one's process."""
        started = [self.spawn(name) for name in commands]
        for name, child in zip(commands, started, strict=True):
            child.wait_for("serving" if name == "serve" else "simulator_ready")
        if "serve" in commands:
            wait_for(lambda: self.http.get("/readyz").is_success)
        return started[-1].process

    def api(self, path, **body):
        response = self.http.post(f"/api/v1{path}", json=body) if body else self.http.get(f"/api/v1{path}")
        assert response.is_success, response.text
        return response.json()

    def begin(self, unit="rig", **options):
        planned = self.api("/sessions", unit=unit, **options)
        return self.api(f"/sessions/{planned['id']}/approve", hash=planned["plan_hash"])["id"]

    def ended(self, session):
        return wait_for(lambda: not (now := self.api(f"/sessions/{session}"))["progress"] and now)

    def run(self, *arguments):
        return tunegate_json(*arguments, env={"TUNEGATE_URL": self.url, "TUNEGATE_TOKEN": self.token})

    def held(self):
        """Settings, setpoints, loads and modes, as `check` reads them."""
        tags = json.loads(tunegate("check", self.file, "--json").stdout)["units"][0]["tags"]
        moving = (".pv", ".op", ".step", ".heartbeat")
        return {tag["signal"]: tag["value"] for tag in tags if not tag["signal"].endswith(moving)}
