"""How long `tunegate --help` and `tunegate stop` take to start, beside an earlier commit's.

python -m benchmarks.startup [COMMIT]

`stop` is timed until its request reaches a listener on loopback.
"""

import os
import socket
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

RUNS = 7
COMMAND = [sys.executable, "-m", "gateway"]


def time_help(tree: Path) -> float:
    started = time.perf_counter()
    subprocess.run([*COMMAND, "--help"], cwd=tree, check=True, capture_output=True)
    return time.perf_counter() - started


def time_stop(tree: Path) -> float:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.settimeout(60)
        arguments = ["stop", "1", "--url", f"http://127.0.0.1:{listener.getsockname()[1]}"]
        started = time.perf_counter()
        with subprocess.Popen([*COMMAND, *arguments], cwd=tree, env=os.environ | {"TUNEGATE_TOKEN": "any"}) as stop:
            with listener.accept()[0] as connection:
                connection.recv(1)
                seconds = time.perf_counter() - started
                stop.kill()
            return seconds


def main() -> None:
    commit = sys.argv[1] if len(sys.argv) > 1 else "17feb6d"
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.run(["git", "archive", commit], check=True, capture_output=True).stdout
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        for name, measure in (("--help", time_help), ("stop", time_stop)):
            pairs = [(measure(Path(folder)), measure(Path.cwd())) for _ in range(RUNS)]
            then, now = map(statistics.median, zip(*pairs, strict=True))
            print(f"{name:7} {now:.2f} s, against {then:.2f} s at {commit}: {now / then:.0%}")


if __name__ == "__main__":
    main()
