"""First-order and integrating models with delay from a relay test, by the nested grid search of Lundh et al."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy.signal import lfilter

from gateway.tuning.arrays import Floats
from gateway.tuning.model import Element
from gateway.tuning.trace import noise_level

GRID_POINTS = 128
"""The search ends on a grid this fine, just under the paper's relative accuracy of 1%."""
PRICE = 16.0
"""Noise variances that an extra term must explain before it is believed."""
MISFIT = 0.18
"""A residual of this share of the response, beyond the noise, calls for a second-order model."""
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


class _Search:
    """The nested grid search over normalised delay and delay; the gain and the nuisance terms are linear."""

    def __init__(self, inputs: Floats, outputs: Floats, step: float, *, integrated: bool) -> None:
        """`integrated` puts an integrator behind the first-order model."""
        self._inputs, self._outputs, self._step, self._integrated = inputs, outputs, step, integrated
        switches = np.flatnonzero(np.diff(inputs))
        # After the first crossing, the relay cannot switch again sooner than one delay.
        self._longest = float(np.diff(switches[1:]).min() if len(switches) > 2 else len(inputs) / 2) * step
        self._candidate = cache(self._evaluate)

    @property
    def evaluations(self) -> int:
        return self._candidate.cache_info().currsize

    def best(self) -> tuple[float, Fotd]:
        return self._best_at(_grid_minimum(lambda ratio: self._best_at(ratio)[0]))

    def _best_at(self, ratio: int) -> tuple[float, Fotd]:
        return self._candidate(ratio, _grid_minimum(lambda delay: self._candidate(ratio, delay)[0]))

    def _evaluate(self, ratio_index: int, delay_index: int) -> tuple[float, Fotd]:
        inputs, outputs, step = self._inputs, self._outputs, self._step
        ratio = (max(ratio_index, 0.5) if self._integrated else ratio_index) / GRID_POINTS
        delay, times = self._longest * max(delay_index, 0.5) / GRID_POINTS, np.arange(len(inputs)) * step
        unit = Fotd(1.0, delay * (1 - ratio) / ratio if ratio else math.inf, delay)
        # A curved valve makes the two relay levels act unequally, which is the same as a load during the test.
        load = np.maximum.accumulate(inputs != 0).astype(float)
        forced = np.column_stack([unit.response(inputs, step), unit.response(load, step)])
        if self._integrated:
            forced = (np.cumsum(forced, axis=0) - forced / 2) * step
        free = times if self._integrated or not ratio else np.exp(-times / max(unit.lag, step))
        columns = np.column_stack([forced[:, 0], np.ones(len(times)), free, forced[:, 1]])
        columns /= (scales := np.abs(columns).max(axis=0) + 1e-300)
        fits = []
        for count, price in ((3, 1.0), (4, 1 + PRICE / len(times))):
            weights = np.linalg.lstsq(columns[:, :count], outputs)[0]
            fits.append((price * float(np.sum((outputs - columns[:, :count] @ weights) ** 2)), weights[0] / scales[0]))
        loss, gain = min(fits)
        return loss, replace(unit, gain=float(gain))


def fit_relay(inputs: Floats, outputs: Floats, step: float) -> RelayFit:
    """`inputs` are deviations from the resting output. The gain may have either sign, and the start need not
    be at rest: an offset and the free response are fitted too."""
    spread = float(np.sum((outputs - outputs.mean()) ** 2)) or 1.0
    search = _Search(inputs, outputs, step, integrated=False)
    (loss, model), evaluations = search.best(), search.evaluations
    if model.delay < INTEGRATING_BELOW * (model.delay + model.lag):
        model = model if model.integrating else Fotd(model.gain / model.lag, math.inf, model.delay)
        # Two slow lags look like an integrator at the relay's frequency, yet SIMC for that can be unstable on them.
        if loss > len(outputs) * noise_level(outputs) ** 2 + MISFIT**2 * spread:
            search = _Search(inputs, outputs, step, integrated=True)
            rival_loss, rival = search.best()
            evaluations += search.evaluations
            if rival_loss * (1 + PRICE / len(outputs)) < loss:
                # Skogestad's half rule.
                loss, model = rival_loss, Fotd(rival.gain, math.inf, rival.delay + rival.lag / 2)
    return RelayFit(model, evaluations, math.sqrt(loss / spread))
