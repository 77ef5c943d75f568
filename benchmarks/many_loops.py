"""How long `tunegate check` takes on 100 loops of one block type, beside a site of one. The target is 10 s.

python -m benchmarks.many_loops

The whole command is timed, from its start, against the bundled simulator in another process.
"""

import json
import socket
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from gateway.app.demo.stage import Child

RUNS = 3
CONNECTIONS = {
    "opcua": 'url = "opc.tcp://127.0.0.1:{port}"\ninsecure = true',
    "modbus": 'host = "127.0.0.1"\nport = {port}\nnotation = "wire"',
}
BLOCK = """
[block.pid]
connection = "plc"
sample = 1.0
hold = 60.0
pv_limits = [30.0, 70.0]
op_limits = [0.0, 100.0]
setpoint_step = 2.0

[block.pid.simulator]
plant = "linear"
paced = false
kp = [0.25]
ki = [0.03]
pv = [50.0]
op = [40.0]
noise = [0.05]
element = [{ pv = "{name}", op = "{name}", gain = 2.0, lags = [8.0], delay = 2.0 }]
"""
TAGS = ("pv", "sp", "op", "mode", "gain", "reset")


def site_text(protocol: str, port: int, loops: int) -> str:
    keys = [f"tags.{role}" for role in TAGS] + ["simulator.tags.step", "simulator.tags.identity"]
    tags = [
        f'{key} = {{ node = "nsu=urn:tunegate:sim;s={{name}}.{key.rpartition(".")[2]}", address = "{{base+{2 * i}}}" }}'
        for i, key in enumerate(keys)
    ]
    return "\n".join(
        [
            f'version = 1\nname = "many"\ntime_unit = "s"\n[connection.plc]\nprotocol = "{protocol}"',
            CONNECTIONS[protocol].format(port=port),
            BLOCK,
            *(tag.removeprefix("simulator.") for tag in tags[len(TAGS) :]),
            "[block.pid.tags]",
            *(tag.removeprefix("tags.") for tag in tags[: len(TAGS)]),
            "[block.pid.loops]",
            *(f"FIC{100 + i} = {20 * i}" for i in range(loops)),
            "",
        ]
    )


def time_check(file: Path, *options: str) -> tuple[float, str]:
    started = time.perf_counter()
    done = subprocess.run(
        [sys.executable, "-m", "gateway", "check", str(file), *options], capture_output=True, text=True, check=False
    )
    if done.returncode:
        raise SystemExit(f"check failed:\n{done.stdout[-2000:]}{done.stderr[-2000:]}")
    return time.perf_counter() - started, done.stdout


def main() -> None:
    for protocol in CONNECTIONS:
        with socket.create_server(("127.0.0.1", 0)) as probe:
            port = probe.getsockname()[1]
        with tempfile.TemporaryDirectory() as folder:
            one, many = Path(folder, "one.toml"), Path(folder, "many.toml")
            one.write_text(site_text(protocol, port, 1), "utf-8")
            many.write_text(site_text(protocol, port, 100), "utf-8")
            simulator = Child(["sim", str(many)], Path(folder, "sim.log"))
            try:
                simulator.wait_for("simulator_ready")
                checked = len(json.loads(time_check(many, "--json")[1])["units"])
                seconds = statistics.median(time_check(many)[0] for _ in range(RUNS))
                print(f"{protocol:7} {checked} loops in {seconds:.1f} s; one loop in {time_check(one)[0]:.1f} s")
            finally:
                simulator.process.terminate()
                simulator.process.communicate()


if __name__ == "__main__":
    main()
