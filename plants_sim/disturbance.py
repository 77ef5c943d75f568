"""An unmeasured random load on each of a plant's inputs."""

import math
from collections.abc import Sequence

import numpy as np

from plants_sim.plants.base import Floats


class RandomLoad:
    """White noise through a lag of `scans`. It starts at 0 and grows to the standard deviations `sizes`."""

    def __init__(self, sizes: Sequence[float], scans: float, random: np.random.Generator) -> None:
        self._kept, self._random = math.exp(-1 / scans), random
        self._shocks = np.array(sizes) * math.sqrt(1 - self._kept**2)
        self._load: Floats = np.zeros(len(sizes))

    def next_scan(self) -> Floats:
        self._load = self._kept * self._load + self._shocks * self._random.standard_normal(len(self._load))
        return self._load
