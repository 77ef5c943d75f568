"""Random plants, by family. Outputs and PVs are in percent, and times in seconds."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.random import Generator

from benchmarks.everyday.plant import Path, Plant

Family = Callable[[Generator], Plant]
Range = tuple[float, float]


def rounded(value: float, digits: int = 3) -> float:
    return float(f"{value:.{digits}g}")


def _draw(rng: Generator, low: float, high: float) -> float:
    return rounded(rng.uniform(low, high))


def _signed(rng: Generator, low: float, high: float) -> float:
    return _draw(rng, low, high) * int(rng.choice([-1, 1]))


def _in_scans(time: float, scan: float) -> float:
    return round(time / scan) * scan


def _family(
    gain: Range, lags: list[Range], delay: Range, scan: float, noise: Range, integrating: bool = False
) -> Family:
    def draw(rng: Generator) -> Plant:
        times = tuple(_draw(rng, *each) for each in lags)
        path = Path(_signed(rng, *gain), times, _in_scans(_draw(rng, *delay), scan), integrating=integrating)
        return Plant((path,), scan, (_draw(rng, *noise),))

    return draw


LISTED = {
    "flow": _family((0.6, 2.5), [(1.5, 5), (0.3, 1.5)], (0.5, 2), 0.5, (0.15, 0.4)),
    "pressure": _family((0.5, 2), [(20, 90), (2, 8)], (1, 6), 1.0, (0.05, 0.15)),
    "level": _family((0.002, 0.01), [(4, 15)], (2, 10), 2.0, (0.1, 0.3), integrating=True),
    "temperature": _family((0.8, 3), [(200, 800), (40, 150)], (15, 60), 5.0, (0.03, 0.08)),
    "analyser": _family((0.5, 1.5), [(100, 300)], (200, 500), 10.0, (0.05, 0.15)),
}


def _with_path(plant: Plant, **changes: object) -> Plant:
    return replace(plant, paths=(replace(plant.paths[0], **changes),))


def _inverse(rng: Generator) -> Plant:
    plant = _family((0.6, 2), [(30, 90), (8, 25)], (0, 6), 1.0, (0.05, 0.15))(rng)
    return _with_path(plant, leads=(-_draw(rng, 5, 25),))


def _high_order(rng: Generator) -> Plant:
    return _family((0.6, 2), [(20, 60)] * int(rng.integers(3, 5)), (0, 10), 2.0, (0.05, 0.15))(rng)


def _underdamped(rng: Generator) -> Plant:
    plant = _family((0.6, 2), [(1, 6)], (1, 6), 1.0, (0.05, 0.15))(rng)
    return _with_path(plant, resonance=(_draw(rng, 6, 20), _draw(rng, 0.25, 0.6)))


def _swelling_level(rng: Generator) -> Plant:
    return _with_path(LISTED["level"](rng), leads=(-_draw(rng, 10, 40),))


def _unstable(rng: Generator) -> Plant:
    plant = _family((0.8, 2), [(2, 6)], (2, 6), 2.0, (0.03, 0.08))(rng)
    return _with_path(plant, lags=(-_draw(rng, 200, 500), *plant.paths[0].lags))


def _listed(rng: Generator) -> Plant:
    return list(LISTED.values())[rng.integers(len(LISTED))](rng)


def _filtered(rng: Generator) -> Plant:
    plant = _listed(rng)
    return replace(plant, pv_filter=rounded(plant.scan * rng.uniform(2, 8)))


def _quantised(rng: Generator) -> Plant:
    plant = _listed(rng)
    return replace(plant, pv_resolution=rounded(plant.noise[0] * rng.uniform(1, 3), 1))


def _filtered_and_quantised(rng: Generator) -> Plant:
    plant = _filtered(rng)
    return replace(plant, pv_resolution=rounded(plant.noise[0] * rng.uniform(0.7, 2), 1))


def _held(rng: Generator) -> Plant:
    plant = LISTED[str(rng.choice(["temperature", "analyser"]))](rng)
    return replace(plant, pv_period=plant.scan * int(rng.integers(5, 31)))


def _slowly_read(rng: Generator) -> Plant:
    return replace(_listed(rng), scans_per_sample=int(rng.integers(2, 6)))


EXTRA = {
    "inverse": _inverse,
    "high-order": _high_order,
    "underdamped": _underdamped,
    "pure-delay": _family((0.5, 1.5), [(1, 5)], (30, 80), 2.0, (0.05, 0.2)),
    "swelling-level": _swelling_level,
    "unstable": _unstable,
    "filtered": _filtered,
    "quantised": _quantised,
    "filtered-quantised": _filtered_and_quantised,
    "held": _held,
    "slowly-read": _slowly_read,
}


def _coupled(size: int) -> Family:
    def draw(rng: Generator) -> Plant:
        while True:
            paths = tuple(path for pv in range(size) for path in _row(rng, pv, size))
            gains = np.zeros((size, size))
            for path in paths:
                gains[path.pv, path.op] = path.gain
            relative = np.diag(gains * np.linalg.inv(gains).T)
            interacts = abs(relative - 1).max() > 0.05
            if interacts and relative.min() > 0.6 and relative.max() < 2.5:
                return Plant(paths, 2.0, tuple(_draw(rng, 0.04, 0.15) for _ in range(size)))

    return draw


def _row(rng: Generator, pv: int, size: int) -> list[Path]:
    """The paths to one PV. In a quarter of the rows they all integrate."""
    integrating = bool(rng.random() < 0.25)
    own = _signed(rng, 0.004, 0.012) if integrating else _signed(rng, 0.6, 2.5)
    slowest, paths = rng.uniform(20, 100), []
    for op in range(size):
        if op == pv or rng.random() < 0.75:
            gain = own if op == pv else rounded(own * _signed(rng, 0.2, 0.8) / np.sqrt(size - 1))
            slow = () if integrating else (rounded(slowest * (1 if op == pv else rng.uniform(0.7, 1.8))),)
            delay = _in_scans(rng.uniform(2, 12 if op == pv else 20), 2.0)
            paths.append(Path(gain, (*slow, _draw(rng, 3, 12)), delay, integrating=integrating, pv=pv, op=op))
    return paths


COUPLED = {f"{size}-loops": _coupled(size) for size in (2, 3, 4)}
