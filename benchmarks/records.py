"""`tunegate fit` on a million rows, beside a plain numpy read and scipy least-squares fit.

python -m benchmarks.records
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from scipy.optimize import least_squares

from gateway.tuning.identify.fotd import Fotd

ROWS = 1_000_000
PLANT = Fotd(1.7, 120.0, 14.0)


def write_record(path: Path) -> None:
    rng = np.random.default_rng(0)
    op = np.round(rng.uniform(40, 60, ROWS // 2000).repeat(2000), 1)
    pv = 80 + PLANT.response(op - op[0], 1.0) + rng.normal(0, 0.2, ROWS)
    stamps = np.datetime_as_string(np.datetime64("2026-01-05T00:00:00") + np.arange(ROWS))
    with path.open("w") as file:
        file.write("time,op,pv\n")
        file.writelines(f"{at},{move:.1f},{value:.3f}\n" for at, move, value in zip(stamps, op, pv, strict=True))


def peer(path: str) -> None:
    """It skips the times, and starts from a good guess."""
    op, pv = np.loadtxt(path, delimiter=",", skiprows=1, usecols=(1, 2), unpack=True)
    found = least_squares(
        lambda x: Fotd(*x[:3]).response(op - op[0], 1.0) + x[3] - pv, [1, 100, 10, 80], bounds=(0, 1e4)
    )
    print(json.dumps(dict(zip(("gain", "lag", "delay"), found.x.tolist(), strict=False))))


def measure(name: str, *arguments: str) -> None:
    started = time.perf_counter()
    with subprocess.Popen([sys.executable, *arguments], stdout=subprocess.PIPE) as process:
        assert process.stdout
        found = json.load(process.stdout)
        usage = os.wait4(process.pid, 0)[2]
    model = ", ".join(f"{key} {found[key]:.4g}" for key in ("gain", "lag", "delay"))
    print(f"{name:9} {time.perf_counter() - started:5.1f} s {usage.ru_maxrss / 1024:5.0f} MB  {model}")


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "record.csv"
        subprocess.run([sys.executable, "-m", "benchmarks.records", "write", path], check=True)
        print(f"{ROWS} rows of {PLANT}")
        measure("tunegate", "-m", "gateway", "fit", str(path), "--pv", "pv", "--op", "op", "--json")
        measure("peer", "-m", "benchmarks.records", "peer", str(path))


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["write", file]:
            write_record(Path(file))
        case ["peer", file]:
            peer(file)
        case _:
            main()
