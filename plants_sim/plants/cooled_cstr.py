"""An exothermic first-order reaction in a cooled stirred tank (the second example of Hernández-Osorio et al.).

Loop 1 holds the concentration [mol/L] with the feed flow, and loop 2 the temperature [K] with the coolant flow,
both in L/min.
"""

import math

import numpy as np
from numba import njit
from scipy.optimize import fsolve

from plants_sim.plants.base import Floats, PlantSetup
from plants_sim.timing import SECONDS

VOLUME = 100.0
"""L."""
FEED_CONCENTRATION, FEED_TEMPERATURE, COOLANT_TEMPERATURE = 1.0, 350.0, 350.0
RATE_CONSTANT, ACTIVATION = 7.2e10, 1e4
"""Per minute, and E/R in K."""
HEAT_OF_REACTION, HEAT_CAPACITY, HEAT_TRANSFER = 2e5, 1000.0, 7e5
"""cal/mol; cal/(L·K), of both liquids; cal/(min·K)."""
REST_FLOWS = (100.0, 103.41)
LONGEST_STEP = 0.001
"""Minutes."""


class CooledCstr:
    def __init__(self, setup: PlantSetup) -> None:
        setup.allow_only()
        self.rest_op, self.noise = np.array(REST_FLOWS), np.zeros(2)
        # The published steady state is rounded, and is the hottest of three.
        self.rest_pv: Floats = fsolve(_rates, [0.1, 438.54], args=(self.rest_op,), xtol=1e-12)
        scan = setup.scan * SECONDS[setup.time_unit] / 60
        self._steps_per_scan = math.ceil(scan / LONGEST_STEP - 1e-9)
        self._step, self._state = scan / self._steps_per_scan, self.rest_pv.copy()

    def advance(self, inputs: Floats, scans: int) -> Floats:
        _integrate(self._state, np.maximum(inputs, 1e-9), scans * self._steps_per_scan, self._step)
        return self._state


@njit(cache=True)
def _rates(state: Floats, flows: Floats) -> Floats:
    """Per minute."""
    concentration, temperature, feed, coolant = state[0], state[1], flows[0], flows[1]
    reaction = RATE_CONSTANT * math.exp(-ACTIVATION / temperature) * concentration
    cooling = -math.expm1(-HEAT_TRANSFER / (HEAT_CAPACITY * coolant)) * coolant * (COOLANT_TEMPERATURE - temperature)
    heating = (feed * (FEED_TEMPERATURE - temperature) + cooling) / VOLUME + HEAT_OF_REACTION / HEAT_CAPACITY * reaction
    return np.array([feed / VOLUME * (FEED_CONCENTRATION - concentration) - reaction, heating])


@njit(cache=True)
def _integrate(state: Floats, flows: Floats, steps: int, step: float) -> None:
    for _ in range(steps):
        state += step * _rates(state + step / 2 * _rates(state, flows), flows)
