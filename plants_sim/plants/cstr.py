"""The dimensionless exothermic CSTR of Sistu and Bequette (1991), as Ali controls it.

Loop 1 holds the concentration with the flow, and loop 2 the temperature with the jacket's temperature.
Options: the feed's concentration changes by the share `feed_step` at the time `feed_step_at`.
"""

import math

import numpy as np
from scipy.integrate import odeint
from scipy.optimize import fsolve

from plants_sim.errors import SetupError
from plants_sim.plants.base import Floats, PlantSetup
from plants_sim.timing import in_scans

DAMKOEHLER, HEAT_OF_REACTION, HEAT_TRANSFER, ACTIVATION = 0.072, 8.0, 0.3, 20.0
NEAR_REST = (0.856, 0.8859)


class DimensionlessCstr:
    def __init__(self, setup: PlantSetup) -> None:
        setup.allow_only("options.feed_step", "options.feed_step_at")
        if setup.time_unit != "dimensionless":
            raise SetupError('plant: this reactor needs time_unit = "dimensionless"')
        self._feed_step = _option(setup, "feed_step", least=-1.0)
        self._scans_to_step = in_scans(_option(setup, "feed_step_at", least=0.0), setup.scan)
        self._scan = setup.scan
        self.rest_op, self.noise = np.array([1.0, 0.0]), np.zeros(2)
        # The published point is rounded, and would let the reactor drift.
        self.rest_pv: Floats = fsolve(_rates, NEAR_REST, args=(0.0, self.rest_op, 1.0), xtol=1e-12)
        self._state = self.rest_pv.copy()

    def advance(self, inputs: Floats, scans: int) -> Floats:
        before = min(max(self._scans_to_step, 0), scans)
        for length, feed in ((before, 1.0), (scans - before, 1.0 + self._feed_step)):
            if length:
                times = [0.0, length * self._scan]
                self._state = odeint(_rates, self._state, times, args=(inputs, feed), mxstep=100_000)[-1]
        self._scans_to_step -= scans
        return self._state


def _option(setup: PlantSetup, key: str, least: float) -> float:
    value = setup.options.get(key, 0.0)
    if isinstance(value, bool) or not isinstance(value, int | float) or not least <= value < math.inf:
        raise SetupError(f"options.{key}: must be a number, {least:g} or more")
    return float(value)


def _rates(state: Floats, _time: float, inputs: Floats, feed: float) -> list[float]:
    (concentration, temperature), (flow, jacket) = state, inputs
    # The paper's first equation leaves the concentration out of this term; only with it is its point at rest.
    reaction = DAMKOEHLER * concentration * math.exp(temperature / (1 + temperature / ACTIVATION))
    return [
        flow * (feed - concentration) - reaction,
        HEAT_OF_REACTION * reaction - flow * temperature + HEAT_TRANSFER * (jacket - temperature),
    ]
