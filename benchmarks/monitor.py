"""What watching many loops costs the daemon, beside a bare asyncua read loop, and its memory over a simulated week.

python -m benchmarks.monitor
"""

import asyncio
import os
import tempfile
import time
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
from asyncua import Client, ua
from prometheus_client import ProcessCollector
from prometheus_client.parser import text_string_to_metric_families

from gateway.app.log_setup import configure_logging
from gateway.monitor.monitor import ROUND
from tests.support.processes import Deployment
from tests.support.rig import Rig
from tests.support.sites import small_site

LOOPS_PER_UNIT = 4
SECONDS, SCRAPE_EVERY, PEER_SECONDS = 30, 15, 10


def watched_unit(name: str) -> dict[str, Any]:
    def tags(owner: str, *roles: str) -> dict[str, str]:
        return {role: f"ns=2;s={owner}.{role}" for role in roles}

    names = [f"loop{i}" for i in range(LOOPS_PER_UNIT)]
    roles = ("sp", "pv", "op", "mode", "gain", "reset")
    limits = {"pv_limits": [30.0, 70.0], "op_limits": [0.0, 100.0], "setpoint_step": 1.0}
    start = {"kp": 0.5, "ki": 0.03, "pv": 50.0, "op": 40.0, "noise": 0.05}
    return {
        "name": name,
        "connection": "opcua",
        "sample": 1.0,
        "hold": 100.0,
        "loop": [{"name": each, "tags": tags(f"{name}.{each}", *roles)} | limits for each in names],
        "simulator": {key: [value] * LOOPS_PER_UNIT for key, value in start.items()}
        | {
            "plant": "linear",
            "paced": False,
            "element": [{"pv": each, "op": each, "gain": 2.0, "lags": [20.0], "delay": 3.0} for each in names],
            "tags": tags(name, "identity", "step"),
        },
    }


def large_site(loops: int) -> dict[str, Any]:
    """Beside the watched loops, and on their connection, it has the unit `rig`, which a session samples at 10 Hz."""
    data = small_site(paced=False, watchdog=10.0)
    del data["connection"]["modbus"]
    data["unit"] += [watched_unit(f"unit{k}") for k in range(loops // LOOPS_PER_UNIT)]
    return data


def totals(text: str) -> Counter[str]:
    found: Counter[str] = Counter()
    for family in text_string_to_metric_families(text):
        for sample in family.samples:
            found[sample.name] += sample.value  # type: ignore[assignment]
    return found


def measure_daemon(site: Deployment) -> str:
    """Metrics are scraped and two pages are opened meanwhile, as they would be in use."""
    daemon = site.start("serve")
    session = site.begin()
    time.sleep(3)
    scrapes, started = [site.http.get("/metrics").text], time.monotonic()
    for _ in range(SECONDS // SCRAPE_EVERY):
        for page in ("/", "/health"):
            site.http.get(page).raise_for_status()
        time.sleep(SCRAPE_EVERY)
        scrapes.append(site.http.get("/metrics").text)
    elapsed, shown = time.monotonic() - started, site.api(f"/sessions/{session}")
    daemon.terminate()
    daemon.wait()
    if shown["state"] != "running":
        raise SystemExit(f"the session ended early: {shown['reason']}")
    first, last = totals(scrapes[0]), totals(scrapes[-1])
    cpu, samples = (last[key] - first[key] for key in ("process_cpu_seconds_total", "tunegate_monitor_samples_total"))
    return (
        f"{cpu / elapsed:.3f} cores, {last['process_resident_memory_bytes'] / 1e6:.0f} MB, "
        f"{samples / elapsed:.0f} samples/s; missed: monitor {last['tunegate_monitor_missed_samples_total']:.0f}, "
        f"session {shown['progress']['missed_samples']}; load average {os.getloadavg()[0]:.1f}"
    )


async def measure_peer(data: dict[str, Any]) -> float:
    """The share of a core that it takes only to read the same tags once a second."""
    tags = [loop["tags"] for unit in data["unit"][1:] for loop in unit["loop"]]
    ids = [ua.NodeId.from_string(each[role]) for each in tags for role in ("sp", "pv", "op", "mode")]
    client = Client(data["connection"]["opcua"]["url"])
    client.session_timeout = 60_000
    async with client:
        started, used = time.monotonic(), time.process_time()
        for second in range(1, PEER_SECONDS + 1):
            for at in range(0, len(ids), 500):
                await client.uaclient.read_attributes(ids[at : at + 500], ua.AttributeIds.Value)
            await asyncio.sleep(started + second - time.monotonic())
        return (time.process_time() - used) / (time.monotonic() - started)


def resident_megabytes() -> float:
    families = ProcessCollector(registry=None).collect()
    return next(each.samples[0].value for each in families if each.name == "process_resident_memory_bytes") / 1e6


def simulated_week() -> None:
    """No clock paces it: a unit's loops are handed a week of samples, and assessed once an hour."""
    rig = Rig(large_site(LOOPS_PER_UNIT), None)
    loops, random = rig.gateway.monitor.loops[1:], np.random.default_rng(0)
    memory, costs = [], []
    for hour in range(1, 7 * 24 + 1):
        for each in loops:
            for noise in random.normal(size=3600).tolist():
                each.take((50.0, 50.0 + noise, 40.0 - noise, 1.0), held=False)
            used = time.process_time()
            each.assess()
            costs.append(time.process_time() - used)
        if hour % 24 == 0:
            memory.append(f"{resident_megabytes():.1f}")
    print(f"A week of {len(loops)} loops, MB after each day: {', '.join(memory)}")
    cost = float(np.median(costs))
    print(f"Assessing a full window: {1000 * cost:.1f} ms, or {1000 * cost / ROUND:.3f} cores for 1,000 loops")


def main() -> None:
    configure_logging("error")
    for loops in (100, 1000):
        data = large_site(loops)
        with tempfile.TemporaryDirectory() as folder, Deployment(Path(folder), data) as site:
            site.start("sim")
            print(f"{loops:4} loops, daemon: {measure_daemon(site)}", flush=True)
            print(f"{loops:4} loops, bare asyncua: {asyncio.run(measure_peer(data)):.3f} cores", flush=True)
    simulated_week()


if __name__ == "__main__":
    main()
