"""Starts and stops the demo's simulator and daemon, each a process of its own."""

import json
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import tomli_w

from gateway.app.signals import on_stop_signals
from gateway.errors import CommandFailedError
from gateway.site.schema import Site

START_TIMEOUT = 120.0
"""Seconds. The first start compiles the numerical kernels."""


def _free(port: int) -> int:
    """This port, or any free one if it is taken."""
    try:
        with socket.create_server(("127.0.0.1", port)) as probe:
            return probe.getsockname()[1]
    except OSError:
        return _free(0)


def stage_site(site: Site, path: Path, *, own_simulator: bool) -> int:
    """Writes the site as this demo runs it, on ports that are free. Returns the daemon's port."""
    data: dict[str, Any] = site.model_dump(mode="json", by_alias=True, exclude_unset=True, exclude_none=True)
    # The demo prints its tokens, so they must reach neither the network nor a unit without a simulator.
    data["unit"] = [unit for unit, parsed in zip(data["unit"], site.units, strict=True) if parsed.simulator]
    data["server"] = site.server.model_dump(exclude={"host", "tls_certificate", "tls_key"})
    data["server"]["port"] = _free(site.server.port)
    for connection in data["connection"].values() if own_simulator else ():
        if "port" in connection:
            connection["port"] = _free(connection["port"])
        elif port := urlsplit(connection.get("url", "")).port:
            connection["url"] = connection["url"].replace(f":{port}", f":{_free(port)}", 1)
    path.write_text(tomli_w.dumps(data), encoding="utf-8")
    return data["server"]["port"]


class Child:
    """It gets no Ctrl-C from the terminal, so that the daemon can restore before the simulator goes."""

    def __init__(self, arguments: list[str], log: Path) -> None:
        self._log, self._name = log, arguments[0]
        with log.open("ab") as file:
            self._offset = file.tell()
            self.process = subprocess.Popen(
                [sys.executable, "-P", "-m", "gateway", *arguments, "--tethered"],
                stdin=subprocess.PIPE,
                stdout=file,
                stderr=file,
                start_new_session=True,
            )

    def wait_for(self, event: str) -> None:
        deadline = time.monotonic() + START_TIMEOUT
        while time.monotonic() < deadline:
            ended = self.process.poll() is not None
            text = self._log.read_bytes()[self._offset :].decode(errors="replace")
            if f'"event": {json.dumps(event)}' in text:
                return
            if ended:
                raise CommandFailedError(f"`tunegate {self._name}` did not start:\n{text[-2000:]}")
            time.sleep(0.05)
        raise CommandFailedError(f"`tunegate {self._name}` did not start in time; see {self._log}")


@contextmanager
def running(arguments: list[str], log: Path) -> Iterator[Child]:
    child = Child(arguments, log)
    try:
        yield child
    finally:
        # A further signal must not take the simulator away from a daemon that is still restoring.
        on_stop_signals(signal.SIG_IGN)
        child.process.terminate()
        child.process.communicate()
