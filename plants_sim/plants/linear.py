"""A matrix of transfer functions, sampled exactly for inputs that are held over each scan."""

from itertools import zip_longest

import numpy as np
from numba import njit
from numpy.typing import NDArray
from scipy.linalg import expm

from plants_sim.errors import SetupError
from plants_sim.plants.base import Element, Floats, PlantSetup
from plants_sim.timing import in_scans

MAX_DELAY_SCANS = 1_000_000
LARGEST_STATE = 1e30
"""An unstable plant that has run away stops here, where a 32-bit tag can still show it."""
# These share an array, since the cost of a compiled call grows with its arguments.
REST_OP, REST_PV, OUTPUTS = range(3)


class LinearPlant:
    def __init__(self, setup: PlantSetup) -> None:
        setup.allow_only("element", "pv", "op")
        if setup.pv is None or setup.op is None or not setup.elements:
            raise SetupError('the plant "linear" needs pv, op and at least one element')
        self.rest_pv, self.rest_op = np.array(setup.pv, dtype=float), np.array(setup.op, dtype=float)
        self.noise = np.zeros(setup.loops)

        delays = [in_scans(each.delay, setup.scan) for each in setup.elements]
        if max(delays) > MAX_DELAY_SCANS:
            raise SetupError(f"element: a delay cannot be longer than {MAX_DELAY_SCANS} scans")
        updates = [_update(each, setup.scan, delay % 1) for each, delay in zip(setup.elements, delays, strict=True)]
        self._wiring = np.array(
            [
                (each.pv, each.op, int(delay), len(update) - 1)
                for each, delay, update in zip(setup.elements, delays, updates, strict=True)
            ]
        )
        rows = max(map(len, updates))
        self._updates = np.array([np.pad(update, (0, rows - len(update))) for update in updates])
        self._states = np.zeros((len(updates), rows))
        self._history = np.zeros((int(max(delays)) + 2, setup.loops))
        self._now = 0
        self._ends = np.array([self.rest_op, self.rest_pv, self.rest_pv])
        self._outputs = self._ends[OUTPUTS]

    def advance(self, inputs: Floats, scans: int) -> Floats:
        _run(self._updates, self._wiring, self._states, self._history, self._now, inputs, scans, self._ends)
        self._now += scans
        return self._outputs


def _chain(element: Element, scan: float) -> tuple[Floats, Floats]:
    """The element as sections in a row: [A B] over a row of zeros, and [C D].

    Time counts in scans and the gain comes last, so that neither scale reaches the matrix exponential.
    """
    slowest_first = sorted((lag / scan for lag in element.lags if lag), key=abs, reverse=True)
    lags = [None, *slowest_first] if element.integrating else [*slowest_first]
    leads = sorted((lead / scan for lead in element.leads if lead), key=abs, reverse=True)
    unit = np.eye(len(lags) + (3 if element.resonance else 1))
    rates, signal = np.zeros_like(unit), unit[-1]
    if element.resonance:
        time, damping = element.resonance[0] / scan, element.resonance[1]
        position, speed = unit[-3:-1]
        rates[-3:-1] = speed / time, (signal - position - 2 * damping * speed) / time
        signal = position
        # This section takes the leads for which there is no lag. Its output can be differentiated twice.
        while len(leads) > len(lags):
            signal = signal + leads.pop() * signal @ rates
    for i, (lag, lead) in enumerate(zip_longest(lags, leads, fillvalue=0.0)):
        rates[i] = signal if lag is None else (signal - unit[i]) / lag
        signal = unit[i] + lead * rates[i]
    return rates, signal * element.gain * (scan if element.integrating else 1.0)


def _update(element: Element, scan: float, fraction: float) -> Floats:
    """The matrix from (states, newer input, older input) to (states, output) one scan later.

    A delay with a fraction of a scan lets the older input act for that fraction, and the newer for the rest.
    """
    rates, output = _chain(element, scan)
    early, late = expm(rates * fraction), expm(rates * (1 - fraction))
    carried = late[:, :-1] @ early[:-1]
    update = np.column_stack([carried[:, :-1], late[:, -1], carried[:, -1]])
    update[-1] = output @ update
    return update


@njit(cache=True)
def _run(
    updates: Floats,
    wiring: NDArray[np.int64],
    states: Floats,
    history: Floats,
    start: int,
    inputs: Floats,
    scans: int,
    ends: Floats,
) -> None:
    """`history` is a ring of past input moves. Leaves the last outputs in `ends`."""
    before = np.empty(updates.shape[2])
    for now in range(start, start + scans):
        for j in range(len(inputs)):
            history[now % len(history), j] = inputs[j] - ends[REST_OP, j]
        for e in range(len(wiring)):
            op, delay, order = wiring[e, 1], wiring[e, 2], wiring[e, 3]
            for i in range(order):
                before[i] = states[e, i]
            before[order] = history[(now - delay) % len(history), op]
            before[order + 1] = history[(now - delay - 1) % len(history), op]
            for i in range(order + 1):
                states[e, i] = 0.0
                for j in range(order + 2):
                    states[e, i] += updates[e, i, j] * before[j]
                states[e, i] = min(max(states[e, i], -LARGEST_STATE), LARGEST_STATE)
    for i in range(len(inputs)):
        ends[OUTPUTS, i] = ends[REST_PV, i]
    for e in range(len(wiring)):
        ends[OUTPUTS, wiring[e, 0]] += states[e, wiring[e, 3]]
