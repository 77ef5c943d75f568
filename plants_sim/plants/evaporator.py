"""The evaporator of Lee et al. (1989), with the delays and noise of Coutinho et al. (2023).

Loops: level L2 [m] by product flow F2 [kg/min], pressure P2 [kPa] by cooling water F200 [kg/min], and
composition X2 [%] by steam pressure P100 [kPa]. The equations count time in minutes.
"""

import math

import numpy as np
from numba import njit

from plants_sim.plants.base import Floats, PlantSetup
from plants_sim.timing import SECONDS

RHO_A, HOLDUP, CAPACITY, CP, LATENT_HEAT, UA2 = 20.0, 20.0, 4.0, 0.07, 38.5, 6.84
F1, X1, T1, F3, T200 = 10.0, 5.0, 40.0, 50.0, 25.0
UA1 = 0.16 * (F1 + F3)
REST = (1.0, 50.5, 25.0)
DELAYS = (1.0, 2.0, 10.0)
NOISE = (0.01, 0.15, 0.25)
LONGEST_STEP = 0.05


class Evaporator:
    def __init__(self, setup: PlantSetup) -> None:
        setup.allow_only()
        self.rest_pv, self.rest_op, self.noise = np.array(REST), _inputs_at_rest(), np.array(NOISE)
        scan = setup.scan * SECONDS[setup.time_unit] / 60
        self._steps_per_scan = math.ceil(scan / LONGEST_STEP)
        self._step = scan / self._steps_per_scan
        self._history = np.tile(self.rest_pv, (math.ceil(max(DELAYS) / self._step) + 2, 1))
        self._now = 0
        self._measured = self.rest_pv.copy()

    def advance(self, inputs: Floats, scans: int) -> Floats:
        steps = scans * self._steps_per_scan
        self._now = _integrate(self._history, self._now, inputs, steps, self._step, self._measured)
        return self._measured


def _inputs_at_rest() -> Floats:
    """The published inputs are rounded, and would let the plant drift."""
    _, p2, x2 = REST
    t2, t3 = _temperatures(p2, x2)
    f2 = F1 * X1 / x2
    q200 = (F1 - f2) * LATENT_HEAT
    f200 = UA2 / (2 * CP * (UA2 * (t3 - T200) / q200 - 1))
    t100 = t2 + (q200 + F1 * CP * (t2 - T1)) / UA1
    return np.array([f2, f200, (t100 - 90) / 0.1538])


@njit(cache=True)
def _temperatures(p2: float, x2: float) -> tuple[float, float]:
    return 0.5616 * p2 + 0.3126 * x2 + 48.43, 0.507 * p2 + 55


@njit(cache=True)
def _rates(p2: float, x2: float, inputs: Floats) -> tuple[float, float, float]:
    f2, f200, p100 = inputs[0], max(inputs[1], 0.0), inputs[2]
    t2, t3 = _temperatures(p2, x2)
    f4 = (UA1 * (0.1538 * p100 + 90 - t2) - F1 * CP * (t2 - T1)) / LATENT_HEAT
    # Arranged so that a closed cooling valve does not divide by zero.
    f5 = UA2 * (t3 - T200) * 2 * CP * f200 / (2 * CP * f200 + UA2) / LATENT_HEAT
    return (F1 - f2 - f4) / RHO_A, (f4 - f5) / CAPACITY, (F1 * X1 - f2 * x2) / HOLDUP


@njit(cache=True)
def _integrate(history: Floats, now: int, inputs: Floats, steps: int, step: float, measured: Floats) -> int:
    """Midpoint steps round the ring of past states. Fills `measured`, and returns the newest state's row."""
    size = len(history)
    for _ in range(steps):
        p2, x2 = history[now, 1], history[now, 2]
        rates = _rates(p2, x2, inputs)
        rates = _rates(p2 + rates[1] * step / 2, x2 + rates[2] * step / 2, inputs)
        for i in range(3):
            history[(now + 1) % size, i] = history[now, i] + step * rates[i]
        now = (now + 1) % size
    for i in range(3):
        back = DELAYS[i] / step
        newer, older = history[(now - int(back)) % size, i], history[(now - int(back) - 1) % size, i]
        measured[i] = newer + (back - int(back)) * (older - newer)
    return now
