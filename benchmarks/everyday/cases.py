"""A seed's plant, with the settings that it is found with and the conditions that it runs in."""

import math
import pathlib
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from benchmarks.everyday.best import best_pi, reference_pi
from benchmarks.everyday.families import COUPLED, EXTRA, LISTED, Family, rounded
from benchmarks.everyday.plant import PI, Path
from benchmarks.everyday.response import ClosedLoop
from benchmarks.everyday.verdict import MOST_MS, MOST_NOISE
from gateway.site.loading import parse_site
from gateway.site.schema import Site

STEP = 3.0
SETTLED = 0.05
"""Of the step."""
LARGEST_LOAD = 8.0
"""A larger standard deviation would drive the output to its limits. Tight loops therefore wander less than asked."""
STARTS = ("sluggish", "ringing", "good")


class Condition(NamedTuple):
    wander: float
    """The PV's standard deviation under the running settings, as a share of the step."""
    backlash: float = 0.0


CONDITIONS = {
    "quiet": Condition(0.0),
    "wander15": Condition(0.15),
    "wander30": Condition(0.3),
    "backlash": Condition(0.05, 1.0),
}


class Batch(NamedTuple):
    families: dict[str, Family]
    starts: tuple[str, ...]
    conditions: tuple[str, ...]

    def labels(self, seed: int) -> tuple[str, str, str]:
        """Family, start and condition. Consecutive seeds go through every combination before any comes again."""
        rounds, start = divmod(seed, len(self.starts))
        family = list(self.families)[seed % len(self.families)]
        return family, self.starts[start], self.conditions[rounds % len(self.conditions)]


SETS = {
    "listed": Batch(LISTED, STARTS, tuple(CONDITIONS)),
    "extra": Batch(EXTRA, STARTS, tuple(CONDITIONS)),
    "coupled": Batch(COUPLED, STARTS[:2], ("quiet", "wander15")),
}


@dataclass(frozen=True)
class Case:
    seed: int
    family: str
    start: str
    condition: str
    loop: ClosedLoop
    running: PI
    best: PI
    hold: float

    def site(self) -> Site:
        return parse_site(self.site_file(), pathlib.Path(f"everyday-{self.seed}.toml"))

    def site_file(self) -> dict[str, Any]:
        plant = self.loop.plant
        unit = {"name": "unit", "connection": "plc", "sample": plant.scan * plant.scans_per_sample, "hold": self.hold}
        if plant.scans_per_sample > 1:
            unit["scan"] = plant.scan
        unit |= {"simulator": self._simulator(), "loop": [loop_table(i) for i in range(plant.size)]}
        return {
            "version": 1,
            "name": self.family,
            "time_unit": "s",
            "connection": {"plc": {"protocol": "opcua", "url": "opc.tcp://127.0.0.1:24999", "insecure": True}},
            "unit": [unit],
        }

    def _simulator(self) -> dict[str, Any]:
        plant, condition, memory = self.loop.plant, CONDITIONS[self.condition], self.hold / 2
        return {
            "plant": "linear",
            "seed": self.seed,
            "pv": [50.0] * plant.size,
            "op": [50.0] * plant.size,
            "noise": list(plant.noise),
            "kp": self.running.kp.tolist(),
            "ki": self.running.ki.tolist(),
            "disturbance": self._loads(condition.wander * STEP, memory),
            "disturbance_time": memory,
            "deadband": [condition.backlash] * plant.size,
            **{key: [value] * plant.size for key, value in asdict(plant).items() if key.startswith("pv_") and value},
            "tags": {name: f"ns=2;s={name}" for name in ("step", "identity")},
            "element": [element_table(path) for path in plant.paths],
        }

    def _loads(self, wander: float, memory: float) -> list[float]:
        """Each is sized by its own loop, and then all are scaled so that the PV that wanders most does so as asked."""
        variances = self.loop.wander(self.running, memory)
        shares = 1 / np.diag(variances)
        sizes = wander * np.sqrt(shares / (variances @ shares).max())
        return [rounded(min(size, LARGEST_LOAD), 6) for size in sizes]


def case_of(batch: str, seed: int) -> Case:
    family, start, condition = SETS[batch].labels(seed)
    rng = np.random.default_rng([list(SETS).index(batch), seed])
    while True:
        loop = ClosedLoop(SETS[batch].families[family](rng))
        reference = reference_pi(loop)
        running = reference and running_pi(rng, loop, reference, start)
        if running and (best := best_pi(loop, running)):
            ten_samples = 10 * loop.plant.scan * loop.plant.scans_per_sample
            hold = math.ceil(loop.settling_time(running, SETTLED) / ten_samples) * ten_samples
            return Case(seed, family, start, condition, loop, running, best, hold)


def running_pi(rng: Generator, loop: ClosedLoop, reference: PI, start: str) -> PI | None:
    """None if this plant cannot start that way."""
    size = loop.plant.size
    if start == "ringing":
        found = _ringing(rng, loop, reference)
    elif start == "sluggish":
        gain = rng.uniform(0.25, 0.45, size)
        found = reference.times(gain, gain / rng.uniform(1.4, 2.4, size))
    else:
        found = reference.times(*rng.uniform(0.9, 1.05, (2, size)))
    if found is None or (start != "ringing" and loop.figures(found).ms.max() > MOST_MS):
        return None
    return PI(*np.vectorize(rounded)(found, 6))


def _ringing(rng: Generator, loop: ClosedLoop, reference: PI) -> PI | None:
    """Too much gain, as far as noise allows, or too much integral action, until the highest Ms is 3 to 4."""
    aim, by_gain = rng.uniform(3.05, 3.95), rng.random(loop.plant.size) < 0.5
    most_gain = MOST_NOISE / loop.figures(reference).noise

    def harder(factor: float) -> PI:
        return reference.times(np.where(by_gain, np.minimum(factor, most_gain), 1.0), factor)

    low, high = 1.0, 100.0
    for _ in range(12):
        middle = math.sqrt(low * high)
        low, high = (middle, high) if loop.figures(harder(middle)).ms.max() < aim else (low, middle)
    return harder(low) if loop.figures(harder(low)).ms.max() >= 3 else None


def element_table(path: Path) -> dict[str, Any]:
    table = asdict(path) | {"pv": f"loop{path.pv}", "op": f"loop{path.op}"}
    if resonance := table.pop("resonance"):
        table["resonance"] = dict(zip(("time", "damping"), resonance, strict=True))
    return table


def loop_table(index: int) -> dict[str, Any]:
    return {
        "name": f"loop{index}",
        "pv_limits": [35.0, 65.0],
        "op_limits": [0.0, 100.0],
        "setpoint_step": STEP,
        "tags": {role: f"ns=2;s={role}{index}" for role in ("pv", "sp", "op", "mode", "gain", "reset")},
    }
