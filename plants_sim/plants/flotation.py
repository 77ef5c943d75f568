"""Six flotation cells in series (Jämsä-Jounela et al., 2003, with the numbers of Richter's thesis).

Loop i holds the pulp level of cell i [m] with its outlet valve, from 0 (shut) to 1 (open).
Options: `areas` [m²] and `valve_sizes` (relative) for unequal cells, and `valve_lag` in seconds.
"""

import math

import numpy as np
from numba import njit

from plants_sim.errors import SetupError
from plants_sim.plants.base import Floats, PlantSetup
from plants_sim.timing import SECONDS

CELLS = 6
FEED = 2336.0
"""m³/h."""
AREA, DROP = 12.0, 0.85
"""A cell's cross-section in m², and how far in m its floor lies above the next."""
REST = (4.06, 4.09, 4.12, 4.15, 4.18, 4.21)
LONGEST_STEP = 0.1
"""Seconds."""


class FlotationBank:
    def __init__(self, setup: PlantSetup) -> None:
        setup.allow_only("options.areas", "options.valve_sizes", "options.valve_lag")
        self._areas, sizes = _per_cell(setup, "areas", AREA), _per_cell(setup, "valve_sizes", 1.0)
        self._valve_lag = setup.options.get("valve_lag", 0.0)
        if not isinstance(self._valve_lag, int | float) or not 0 <= self._valve_lag < math.inf:
            raise SetupError("options.valve_lag: must be a number of seconds, 0 or more")
        self.rest_pv, self.rest_op, self.noise = np.array(REST), 0.5 / sizes, np.zeros(CELLS)
        self.inflows = np.array([FEED, 0, 0, 0, 0, 0])
        """From outside into each cell, in m³/h: the feed, and any spillage."""
        # The published coefficients are rounded, and would let the bank drift.
        self._capacities = FEED / (self.rest_op * np.sqrt(_heads(self.rest_pv)))
        scan = setup.scan * SECONDS[setup.time_unit]
        self._steps_per_scan = math.ceil(scan / LONGEST_STEP - 1e-9)
        self._step = scan / self._steps_per_scan
        self._levels, self._valves = self.rest_pv.copy(), self.rest_op.copy()

    def advance(self, inputs: Floats, scans: int) -> Floats:
        follow = -math.expm1(-self._step / self._valve_lag) if self._valve_lag else 1.0
        geometry = np.array([self._capacities, self._areas, self.inflows])
        _integrate(self._levels, self._valves, inputs, geometry, follow, scans * self._steps_per_scan, self._step)
        return self._levels


def _per_cell(setup: PlantSetup, key: str, default: float) -> Floats:
    values = setup.options.get(key, [default] * CELLS)
    valid = isinstance(values, list) and all(isinstance(each, int | float) and 0 < each < math.inf for each in values)
    if not valid or len(values) != CELLS:
        raise SetupError(f"options.{key}: must be {CELLS} positive numbers")
    return np.array(values, dtype=float)


@njit(cache=True)
def _heads(levels: Floats) -> Floats:
    heads = levels + DROP
    heads[:-1] -= levels[1:]
    return np.maximum(heads, 0.0)


@njit(cache=True)
def _rates(levels: Floats, valves: Floats, geometry: Floats) -> Floats:
    """In m/s."""
    outflows = geometry[0] * valves * np.sqrt(_heads(levels))
    net = geometry[2] - outflows
    net[1:] += outflows[:-1]
    return net / geometry[1] / 3600


@njit(cache=True)
def _integrate(
    levels: Floats, valves: Floats, inputs: Floats, geometry: Floats, follow: float, steps: int, step: float
) -> None:
    for _ in range(steps):
        valves += follow * (np.minimum(np.maximum(inputs, 0.0), 1.0) - valves)
        levels += step * _rates(levels + step / 2 * _rates(levels, valves, geometry), valves, geometry)
