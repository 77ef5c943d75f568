"""First-order and integrating models with delay from a relay test, by the nested grid search of Lundh et al."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.signal import lfilter

from gateway.tuning.arrays import Floats
from gateway.tuning.model import Element

GRID_POINTS = 128
"""The search ends on a grid this fine, just under the paper's relative accuracy of 1%."""
IMBALANCE_PRICE = 16.0
"""Noise variances that a load during the test must explain before it is believed."""
INTEGRATING_BELOW = 0.05
"""A normalised delay L/(L+T) below this is treated as an integrator's."""


@dataclass(frozen=True)
class Fotd:
    """gain·exp(−delay·s) / (lag·s + 1); with an infinite lag, gain·exp(−delay·s) / s."""

    gain: float
    lag: float
    delay: float

    @property
    def integrating(self) -> bool:
        return math.isinf(self.lag)

    @property
    def element(self) -> Element:
        lags = () if self.integrating else (self.lag,)
        return Element.from_lags(self.gain, lags, delay=self.delay, integrating=self.integrating)

    def response(self, inputs: Floats, step: float) -> Floats:
        """The exact sampled response from rest to an input that is held over each step."""
        shift, part = divmod(self.delay / step, 1)
        if self.integrating:
            pole, late, early = 1.0, (1 - part) * step, part * step
        else:
            rate = step / max(self.lag, 1e-9 * step)
            pole, rest = math.exp(-rate), math.exp(-(1 - part) * rate)
            late, early = 1 - rest, rest - pole
        delayed = np.concatenate([np.zeros(int(shift)), inputs])[: len(inputs)]
        return self.gain * lfilter([0.0, late, early], [1.0, -pole], delayed)


@dataclass(frozen=True)
class RelayFit:
    model: Fotd
    evaluations: int
    error: float
    """The residual's size relative to the response, noise included."""


def _grid_minimum(loss: Callable[[int], float]) -> int:
    """Narrows five points at a time around the best of them, on 0 … GRID_POINTS."""
    low, high = 0, GRID_POINTS
    while True:
        spacing = max((high - low) // 4, 1)
        best = min(range(low, high + 1, spacing), key=loss)
        if spacing == 1:
            return best
        low, high = max(best - spacing, low), min(best + spacing, high)


def fit_relay(inputs: Floats, outputs: Floats, step: float) -> RelayFit:
    """`inputs` are deviations from the resting output. The gain may have either sign, and the start need not
    be at rest: an offset and the free response are fitted too."""
    switches = np.flatnonzero(np.diff(inputs))
    # After the first crossing, the relay cannot switch again sooner than one delay.
    longest = float(np.diff(switches[1:]).min() if len(switches) > 2 else len(inputs) / 2) * step
    times = np.arange(len(inputs)) * step
    # A curved valve makes the two relay levels act unequally, which is the same as a constant load during the test.
    on = np.maximum.accumulate(inputs != 0).astype(float)

    @cache
    def candidate(ratio_index: int, delay_index: int) -> tuple[float, Fotd]:
        ratio, delay = ratio_index / GRID_POINTS, longest * max(delay_index, 0.5) / GRID_POINTS
        lag = delay * (1 - ratio) / ratio if ratio else math.inf
        free = np.exp(-times / max(lag, step)) if ratio else times
        unit = Fotd(1.0, lag, delay)
        columns = np.column_stack([unit.response(inputs, step), np.ones(len(times)), free, unit.response(on, step)])
        columns /= (scales := np.abs(columns).max(axis=0) + 1e-300)
        fits = []
        for count, price in ((3, 1.0), (4, 1 + IMBALANCE_PRICE / len(times))):
            weights = np.linalg.lstsq(columns[:, :count], outputs)[0]
            fits.append((price * float(np.sum((outputs - columns[:, :count] @ weights) ** 2)), weights[0] / scales[0]))
        loss, gain = min(fits)
        return loss, Fotd(float(gain), lag, delay)

    def best_at(ratio_index: int) -> tuple[float, Fotd]:
        return candidate(ratio_index, _grid_minimum(lambda index: candidate(ratio_index, index)[0]))

    loss, model = best_at(_grid_minimum(lambda index: best_at(index)[0]))
    if not model.integrating and model.delay < INTEGRATING_BELOW * (model.delay + model.lag):
        model = Fotd(model.gain / model.lag, math.inf, model.delay)
    spread = float(np.sum((outputs - outputs.mean()) ** 2)) or 1.0
    return RelayFit(model, candidate.cache_info().currsize, math.sqrt(loss / spread))
