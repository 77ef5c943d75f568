"""An estimate's element as the three numbers that engineers quote, each with its 95% interval."""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from gateway.tuning.arrays import Floats
from gateway.tuning.identify.estimate import LEAST_ERROR, Estimate
from gateway.tuning.identify.fotd import Fotd
from gateway.tuning.identify.spread import CONFIDENT, Spread
from gateway.tuning.model import Element
from gateway.tuning.robust.loop import on_axis

MATCHED_PHASE = math.pi / 3
"""Where the three numbers match the element. They are then close to a least-squares fit of its step response."""
LAG_DOMINANT = 10.0
"""Delays. A longer lag that the data cannot tell from an integrator is reported as one."""


class Number(NamedTuple):
    value: float
    low: float
    high: float
    """Either end may be infinite."""
    deviation: float

    @classmethod
    def of(cls, values: Floats, spread: Spread, least: float = 0.0) -> Self:
        down, up = (math.hypot(spread.below(side * values), least * values[0]) for side in (1, -1))
        value = float(values[0])
        return cls(value, value - CONFIDENT * down, value + CONFIDENT * up, max(down, up))

    def inverted(self) -> "Number":
        ends = [
            1 / end if end * self.value > 0 else math.copysign(math.inf, self.value) for end in (self.low, self.high)
        ]
        return Number(1 / self.value, min(ends), max(ends), self.deviation / self.value**2)


@dataclass(frozen=True)
class Summary:
    gain: Number
    """Of an integrator, the slope."""
    lag: Number | None
    delay: Number
    element: Element
    """What was fitted."""

    @classmethod
    def of(cls, estimate: Estimate, row: int, source: int, hold: float) -> Self | None:
        best, spread = estimate.model.elements[row][source], estimate.spread
        if best is None or not best.gain:
            return None
        elements = [model.elements[row][source] or best for model in estimate.models]
        grid = np.geomspace(1e-3, 1e4, 700) / hold
        gains, lags, delays = np.array([(m.gain, m.lag, m.delay) for m in (reduced(e, grid) for e in elements)]).T
        # Rates pass smoothly through an integrator, where gains and lags do not.
        rates, slopes = (
            1 / np.maximum(lags, 1e-6 * hold),
            gains / np.where(np.isinf(lags), 1, np.maximum(lags, 1e-6 * hold)),
        )
        rate, delay = Number.of(rates, spread, LEAST_ERROR), Number.of(delays, spread)
        delay = delay._replace(low=max(delay.low, 0.0))
        if lags[0] <= LAG_DOMINANT * delays[0] and np.isfinite(lags).all():
            lag = Number.of(lags, spread, LEAST_ERROR)
            # A lag far shorter than the delay passes for part of it.
            lag = lag._replace(low=max(lag.low, 0.0), high=max(lag.high, delay.high / LAG_DOMINANT))
            return cls(Number.of(gains, spread), lag, delay, best)
        if rate.low <= 0 and lags[0] > LAG_DOMINANT * delays[0]:
            return cls(Number.of(slopes, spread), None, delay, best)
        return cls(Number.of(rates / (slopes + 1e-300), spread).inverted(), rate.inverted(), delay, best)

    @property
    def model(self) -> Fotd:
        return Fotd(self.gain.value, self.lag.value if self.lag else math.inf, self.delay.value)


def reduced(element: Element, grid: Floats) -> Fotd:
    """The first-order or integrating model with delay that has the same gain, and one point of the same response."""
    s = on_axis(grid)
    shape = Element(element.num, element.den).response(s) * (s if element.integrating else 1) / (element.gain or 1.0)
    behind = np.maximum.accumulate(grid * element.delay - np.unwrap(np.angle(shape)))
    frequency = float(np.interp(MATCHED_PHASE / (2 if element.integrating else 1), behind, grid))
    phase = float(np.interp(frequency, grid, behind))
    if element.integrating:
        return Fotd(element.gain, math.inf, phase / frequency)
    tangent = math.sqrt(max(float(np.interp(frequency, grid, np.abs(shape))) ** -2 - 1, 0.0))
    return Fotd(element.gain, tangent / frequency, max(phase - math.atan(tangent), 0.0) / frequency)


def time_constants(element: Element) -> tuple[list[float], list[float]] | None:
    """Its lags and its leads, the longest first; None if it resonates."""
    roots = [np.roots(np.trim_zeros(each, "b")) for each in (element.den, element.num)]
    if any(np.iscomplexobj(each) for each in roots):
        return None
    lags, leads = (sorted((-1 / each).tolist(), reverse=True) for each in roots)
    return lags, leads
