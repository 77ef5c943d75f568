"""A model of coupled inventories: dx/dt = A·x + B·v, where v is the input behind a lag and PV i is state i, delayed.

Tanks, holdups and vapour spaces act on each other through their states. Where that is so, this structure needs
far fewer parameters than a matrix of separate elements, and holds better away from the tested settings.
Time is in samples.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numba import njit
from numpy.typing import NDArray
from scipy.linalg import expm
from scipy.signal import lfilter

from gateway.tuning.arrays import Floats
from gateway.tuning.identify.likelihood import PRICE, Fit, Likelihood, given, inverse
from gateway.tuning.identify.observations import Observations
from gateway.tuning.identify.valves import Valves
from gateway.tuning.model import Element, Model

NUDGE = 1e-7
"""Of a typical value."""
MOST_GROWTH = 1.0
"""Per hold. A faster unstable mode is real, and needs another structure."""


@dataclass(frozen=True)
class Inventories:
    table: Floats
    """[A, B, the inputs' lags, the PVs' delays]."""
    free: NDArray[np.bool_]
    """The other entries are zero."""

    @property
    def rows(self) -> range:
        return range(len(self.table))

    @property
    def values(self) -> Floats:
        return self.table[self.free]

    @property
    def growth(self) -> float:
        """The rate of its most unstable mode, or 0."""
        return max(float(np.linalg.eigvals(self.table[:, : len(self.table)]).real.max()), 0.0)

    def with_values(self, values: Floats) -> Self:
        table = np.zeros_like(self.table)
        table[self.free] = values
        return replace(self, table=table)

    def ranges(self, data: Observations) -> Floats:
        low, high = np.full(self.table.shape, -np.inf), np.full(self.table.shape, np.inf)
        low[:, -2], low[:, -1], high[:, -2:] = 0.0, [each.least_delay for each in data.readings], 0.75 * data.window
        swings = np.array([each.values.std() for each in data.readings])
        rates = 300 / data.window * swings[:, None] / np.concatenate([swings, data.swings])
        typical = np.hstack([rates, np.full((len(rates), 2), data.window / 10)])
        return np.array([low, high, typical])[:, self.free]

    def residuals(self, data: Observations, inputs: Floats) -> list[Floats]:
        matrix = self.table[:, :-2]
        transition = expm(np.vstack([matrix, np.zeros_like(matrix)]))[: len(matrix)]
        states = _simulate(transition, self.table[:, -2].copy(), inputs)
        rows = zip(data.readings, states, self.table[:, -1], strict=True)
        return [each.values - each.of_signals(state[None], delay)[0] for each, state, delay in rows]

    def slopes(self, data: Observations, inputs: Floats) -> list[Floats]:
        here, nudges = self.residuals(data, inputs), NUDGE * self.ranges(data)[2]
        there = [self.with_values(self.values + nudge).residuals(data, inputs) for nudge in np.diag(nudges)]
        return [(np.array([each[row] for each in there]) - here[row]) / nudges[:, None] for row in self.rows]

    def dead_times(self, data: Observations) -> list[float]:
        return (self.table[:, -1] + self.table[:, -2] / 2).tolist()

    def elements(self, data: Observations) -> list[list[Element | None]]:
        a, b = np.hsplit(self.table[:, :-2] / data.step, 2)
        if self.growth * data.window > 1e-9:
            # A mode too slow for the test to see is as likely to be fitted just unstable as just stable.
            a = a - (self.growth + 0.01 / data.window) / data.step * np.eye(len(a))
        lags, delays = self.table[:, -2:].T * data.step

        def behind(element: Element | None, lag: float) -> Element | None:
            if element is None or lag < 0.01 * data.step:
                return element
            return replace(element, den=tuple(np.convolve(element.den, [lag, 1.0]).tolist()))

        return [list(map(behind, row, lags)) for row in Model.from_state_space(a, b, np.eye(len(a)), delays).elements]


@njit(cache=True, fastmath=True)
def _simulate(transition: Floats, lags: Floats, inputs: Floats) -> Floats:
    size, samples = inputs.shape
    states, now, lagged = np.zeros((size, samples)), np.zeros(2 * size), np.zeros(size)
    kept = np.exp(-1 / np.maximum(lags, 1e-9))
    for k in range(samples - 1):
        for j in range(size):
            gap = lagged[j] - inputs[j, k]
            # The lag's mean over the sample.
            now[j], now[size + j] = states[j, k], inputs[j, k] + gap * lags[j] * (1 - kept[j])
            lagged[j] = inputs[j, k] + gap * kept[j]
        for i in range(size):
            value = 0.0
            for j in range(2 * size):
                value += transition[i, j] * now[j]
            # An unstable candidate must give a bad fit, not an overflow.
            states[i, k + 1] = min(max(value, -1e60), 1e60)
    return states


def from_balances(data: Observations, valves: Valves) -> Inventories:
    """A first guess, by regressing each PV's rate on the PVs and inputs, in the band that the test excites."""
    size, samples = data.outputs.shape
    time, fast, slow = np.arange(samples), np.exp(-40 / data.window), np.exp(-2 / data.window)

    def in_band(signals: Floats) -> Floats:
        return lfilter([1.0, -1.0], np.poly([fast, fast, slow]), signals - signals[..., :1])

    pvs = [in_band(np.interp(time, each.starts + (each.width - 1) / 2, each.values)) for each in data.readings]
    inputs, table = in_band(valves.inputs(data)), np.zeros((size, 2 * size + 2))
    delays, kept = table[:, -1], slice(data.window // 10, samples - data.window // 3)
    for sweep in range(3):
        for row in data.loops:
            states = np.array([np.interp(time + delay + 0.5, time, pv) for delay, pv in zip(delays, pvs, strict=True)])
            nearby = (
                (delays[row] + 1) * np.linspace(0.8, 1.25, 8) if sweep == 2 else np.geomspace(1, data.window / 3, 20)
            )
            attempts = []
            for delay in np.maximum(nearby - 1, 0):
                before, after = (np.interp(time + delay + shift, time, pvs[row]) for shift in (0, 1))
                states[row] = (before + after) / 2
                terms, rate = np.vstack([states, inputs])[:, kept], (after - before)[kept]
                weights = inverse(terms @ terms.T) @ terms @ rate
                attempts.append((float(np.sum((rate - weights @ terms) ** 2)), delay, weights))
            _, delays[row], table[row, :-2] = min(attempts, key=lambda attempt: attempt[0])
    table[:, :size] -= max(np.linalg.eigvals(table[:, :size]).real.max(), 0.0) * np.eye(size)
    return Inventories(table, np.ones(table.shape, dtype=bool))


def pruned(likelihood: Likelihood, fit: Fit, rival: float = np.inf) -> Fit | None:
    """Fits every entry, then drops those that are not worth their price. None if it cannot reach a rival's deviance."""
    (part,) = fit.parts
    assert isinstance(part, Inventories)
    free = np.ones(part.free.shape, dtype=bool)
    fit, deviance = likelihood.polished(replace(fit, parts=(replace(part, free=free),)), 20, rival)
    if deviance > rival:
        return None
    (covariance, _), values = likelihood.uncertainty(fit), fit.values
    optional = free.copy()
    optional[:, -1] = False
    while (candidates := np.flatnonzero(optional & free)).size:
        worth = values[candidates] ** 2 / np.maximum(np.diag(covariance)[candidates], 1e-300)
        if worth.min() > PRICE:
            break
        weakest = int(candidates[np.argmin(worth)])
        values, covariance = given(values, covariance, weakest, 0.0)
        free.flat[weakest] = False
    part = Inventories(values[: free.size].reshape(free.shape) * free, free)
    fit = likelihood.polished(replace(fit, parts=(part,)))[0]
    return fit if part.with_values(fit.parts[0].values).growth * likelihood.data.window < MOST_GROWTH else None
