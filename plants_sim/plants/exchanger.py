"""A steam-heated water heater: outlet temperature [°C] by steam flow [kg/h], and steam flow by its valve [%].

The valve is equal-percentage, and passes more as the header's pressure rises. The heater's gain, lag and delay
all fall as the feed rises. Header pressure and feed wander at random. The equations count time in seconds.
"""

import math
from collections import deque

import numpy as np

from plants_sim.disturbance import RandomLoad
from plants_sim.errors import SetupError
from plants_sim.plants.base import Floats, PlantSetup
from plants_sim.timing import SECONDS

INLET, OUTLET, STEAM, VALVE = 20.0, 70.0, 1800.0, 55.0
RANGEABILITY = 20.0
VALVE_LAG, METER_LAG, METER_DELAY, WALL_LAG, WELL_LAG = 3.0, 1.5, 1.0, 15.0, 6.0
RESIDENCE, PIPE_DELAY = 60.0, 10.0
"""At the usual feed."""
NOISE = (0.03, 4.0)
WANDER = {"pressure_wander": (0.03, 200.0), "feed_wander": (0.01, 900.0)}
"""By option: the standard deviation as a share of the usual value, and the correlation time."""
MOST_WANDER, LEAST_FEED = 0.3, 0.25
LONGEST_STEP = 0.5


class Exchanger:
    def __init__(self, setup: PlantSetup) -> None:
        setup.allow_only(*(f"options.{name}" for name in WANDER))
        self.rest_pv, self.rest_op, self.noise = np.array([OUTLET, STEAM]), np.array([STEAM, VALVE]), np.array(NOISE)
        scan = setup.scan * SECONDS[setup.time_unit]
        self._steps_per_scan = math.ceil(scan / LONGEST_STEP)
        step = self._step = scan / self._steps_per_scan
        self._pressure, self._feed = (
            RandomLoad([_size(setup, name)], time / step, np.random.default_rng([setup.seed % 2**64, stream]))
            for stream, (name, (_, time)) in enumerate(WANDER.items(), start=1)
        )
        self._stem, self._meter, self._heat, self._water, self._well = VALVE, STEAM, STEAM, OUTLET, OUTLET
        self._flows = _line(STEAM, METER_DELAY / step)
        self._pipe = _line(OUTLET, PIPE_DELAY / LEAST_FEED / step)

    def advance(self, inputs: Floats, scans: int) -> Floats:
        for _ in range(scans * self._steps_per_scan):
            self._take_step(*inputs.tolist())
        return np.array([self._well, self._flows[-1]])

    def _take_step(self, steam: float, valve: float) -> None:
        """`steam` is what reaches the heater: in a cascade, the flow loop's true PV."""
        pressure = max(1 + self._pressure.next_scan()[0], 0.0)
        feed = max(1 + self._feed.next_scan()[0], LEAST_FEED)
        self._stem = self._lagged(self._stem, valve, VALVE_LAG)
        flow = STEAM * pressure * RANGEABILITY ** ((self._stem - VALVE) / 100)
        self._meter = self._lagged(self._meter, flow, METER_LAG)
        self._flows.appendleft(self._meter)
        self._heat = self._lagged(self._heat, steam, WALL_LAG)
        self._water = self._lagged(self._water, INLET + (OUTLET - INLET) * self._heat / STEAM / feed, RESIDENCE / feed)
        self._pipe.appendleft(self._water)
        self._well = self._lagged(self._well, self._pipe[round(PIPE_DELAY / feed / self._step)], WELL_LAG)

    def _lagged(self, value: float, towards: float, lag: float) -> float:
        return towards + (value - towards) * math.exp(-self._step / lag)


def _line(value: float, steps: float) -> deque[float]:
    return deque([value] * (round(steps) + 1), maxlen=round(steps) + 1)


def _size(setup: PlantSetup, name: str) -> float:
    size = setup.options.get(name, WANDER[name][0])
    if isinstance(size, bool) or not isinstance(size, int | float) or not 0 <= size <= MOST_WANDER:
        raise SetupError(f"options.{name}: should be a share from 0 to {MOST_WANDER:g}, not {size!r}")
    return float(size)
