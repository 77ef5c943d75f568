"""Health verdicts on simulated loops whose class follows from how they are built.

python -m benchmarks.health_classes [--first-seed N] [--loops N]

The thresholds were set on seeds below 3000.
"""

import argparse
import time
from collections import Counter
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter1d

from gateway.tuning.arrays import Floats
from gateway.tuning.health.assessment import VERDICTS, Health, assess
from plants_sim.block import GainSetup, LoopSetup
from plants_sim.plants.base import Element, PlantSetup
from plants_sim.plants.linear import LinearPlant
from plants_sim.points import PointKey
from plants_sim.unit import SimulatedUnit, UnitSetup
from plants_sim.vendor import VendorForm

BUILDS = ("healthy", "sluggish", "aggressive", "sticky", "healthy", "sluggish", "disturbed", "sticky")
RIGHT_VERDICT = {build: build if build in VERDICTS else "oscillating" for build in BUILDS}
SAMPLES, RUN_IN = 2048, 200
OP_LIMITS = (0.0, 100.0)


@dataclass(frozen=True)
class Recording:
    build: str
    integrating: bool
    step: float
    hold: float
    signals: Floats
    """Rows of sp, pv, op and auto."""

    def health(self) -> Health:
        sp, pv, op, auto = self.signals
        return assess(sp, pv, op, auto, step=self.step, op_limits=OP_LIMITS, hold=self.hold)


def record(seed: int, setpoint: str = "steady", samples: int = SAMPLES) -> Recording:
    """The setpoint is `steady`, makes `steps`, or wanders as in `cascade`."""
    build, random = BUILDS[seed % len(BUILDS)], np.random.default_rng(seed)

    def between(low: float, high: float) -> float:
        return float(np.exp(random.uniform(np.log(low), np.log(high))))

    integrating, gain, lag = random.random() < 0.3, between(0.3, 5) * random.choice([-1, 1]), between(2, 200)
    delay, small_lag = lag * between(0.1, 1), lag * between(0.02, 0.3)
    lags = (small_lag,) if integrating else (lag, small_lag)
    process = Element(0, 0, gain / lag if integrating else gain, lags, delay=delay, integrating=integrating)
    late = delay + small_lag
    # The site's hold is an engineer's guess at the settling time, which for an integrator is the closed loop's.
    hold = (16 * late if integrating else 4 * (lag + late)) * between(0.7, 1.5)
    step = hold / between(25, 100)
    late += step / 2
    # SIMC, with a closed-loop time of one to two delays, or of more than a hold.
    closed = hold * between(1, 4) if build == "sluggish" else late * between(1, 2)
    kp, reset = lag / gain / (closed + late), min(np.inf if integrating else lag, 4 * (closed + late))
    if build == "aggressive":
        kp = _ultimate_gain(process, reset, step) * random.uniform(0.85, 0.98)
    load, band, jump_share = between(0.2, 1), between(1, 5), random.uniform(0.2, 1)
    friction = band * load * 2 if build == "sticky" else 0.0
    gains = GainSetup(VendorForm("s"), kp, kp / reset)
    loop = LoopSetup(
        "loop",
        gains,
        OP_LIMITS,
        step,
        deadband=friction * (1 - jump_share),
        slip_jump=friction * jump_share,
        disturbance=load,
    )
    plant = LinearPlant(PlantSetup(1, step, "s", elements=(process,), pv=(50.0,), op=(50.0,)))
    noise = [abs(gain) * load * between(0.01, 0.2)]
    setup = UnitSetup([loop], step, step, "s", seed=seed, noise=noise, disturbance_time=hold * between(1, 10))
    times = np.arange(RUN_IN + samples) * step
    outside = load * between(1, 4) * np.sin(2 * np.pi * times / (hold * between(0.4, 2))) * (build == "disturbed")
    moves = abs(gain) * load * between(2, 10) * _setpoint_moves(setpoint, len(times), hold / step, random)
    signals = _run(SimulatedUnit(plant, setup), outside, 50 + moves)
    return Recording(build, integrating, step, hold, signals[:, RUN_IN:])


def _setpoint_moves(kind: str, count: int, hold: float, random: np.random.Generator) -> Floats:
    """Of about unit size. `hold` is in samples."""
    if kind == "steps":
        starts = random.integers(RUN_IN, count, size=(random.integers(2, 6), 1))
        return np.asarray(random.uniform(-1, 1, len(starts)) @ (np.arange(count) >= starts))
    if kind == "cascade":
        wander = gaussian_filter1d(random.standard_normal(count), hold * random.uniform(0.5, 2))
        return np.asarray((wander - wander[0]) / wander.std() / 2)
    return np.zeros(count)


def _ultimate_gain(process: Element, reset: float, step: float) -> float:
    """The kp at which the loop turns unstable."""
    s = 1j * np.geomspace(0.01 / reset, np.pi / step, 4000)
    loop = (1 + step / reset / (1 - np.exp(-s * step))) * np.exp(-s * (process.delay + step / 2))
    loop /= np.prod([lag * s + 1 for lag in process.lags], axis=0) * (s if process.integrating else 1)
    return float(1 / process.gain / abs(loop[np.argmax((loop.imag > 0) & (loop.real < 0))]))


def _run(unit: SimulatedUnit, loads: Floats, setpoints: Floats) -> Floats:
    points, rows = [unit.points[PointKey(role, 0)] for role in ("sp", "pv", "op", "mode")], []
    for load, setpoint in zip(loads, setpoints, strict=True):
        if rows and setpoint != rows[-1][0]:
            unit.operate(PointKey("sp", 0), setpoint)
        if load:
            unit.operate(PointKey("load", 0), load)
        unit.advance(1)
        rows.append([point.read() for point in points])
    return np.array(rows).T


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first-seed", type=int, default=3000)
    parser.add_argument("--loops", type=int, default=200)
    options = parser.parse_args()
    if options.loops < len(BUILDS) or options.first_seed < 0:
        parser.error(f"needs at least {len(BUILDS)} loops, and a seed that is not negative")
    recordings = [record(options.first_seed + i) for i in range(options.loops)]
    start = time.process_time()
    counts = Counter((each.build, each.health().verdict) for each in recordings)
    seconds = (time.process_time() - start) / options.loops
    print(f"{'built as':12}" + "".join(f"{verdict:>12}" for verdict in VERDICTS))
    for build in RIGHT_VERDICT:
        print(f"{build:12}" + "".join(f"{counts[build, verdict]:12}" for verdict in VERDICTS))
    right = sum(counts[pair] for pair in RIGHT_VERDICT.items())
    healthy = sum(counts["healthy", verdict] for verdict in VERDICTS)
    flagged = healthy - counts["healthy", "healthy"] - counts["healthy", "unknown"]
    print(f"Right: {right} of {options.loops}. Healthy but flagged: {flagged} of {healthy}.")
    print(f"Integrating: {sum(each.integrating for each in recordings)}. CPU for one loop: {1000 * seconds:.1f} ms.")


if __name__ == "__main__":
    main()
