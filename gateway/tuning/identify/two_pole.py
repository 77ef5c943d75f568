"""Two poles and a zero fitted to a step response, and Richter's reduction to the fast pole."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy.optimize import least_squares

from gateway.tuning.arrays import Floats
from gateway.tuning.identify.fotd import Fotd

LONGEST_LAG = 5.0
"""Times the record's length. Anything slower cannot be told from an integrator."""
LEAST_SHARE = 0.05
"""Of the recorded move. A fast mode with less is the fit's way to describe noise."""


@dataclass(frozen=True)
class TwoPole:
    """gain·(lead·s + 1) / ((fast·s + 1)·(slow·s + 1))"""

    gain: float
    lead: float
    fast: float
    slow: float
    error: float
    """The residual's size relative to the response, noise included."""

    def reduced(self) -> Fotd:
        """The whole gain on the fast pole: tight control acts before the slow pole and the zero show."""
        return Fotd(self.gain, self.fast, 0.0)


def fit_two_pole(response: Floats, step: float) -> TwoPole:
    """`response` is the deviation from rest after a unit step, from one sample after it."""
    times = step * np.arange(1, len(response) + 1)

    def modes_of(log_lags: Floats) -> tuple[Floats, Floats]:
        shapes = -np.expm1(-times[:, None] / np.exp(log_lags))
        return shapes, np.linalg.lstsq(shapes, response)[0]

    def residual(log_lags: Floats) -> Floats:
        shapes, sizes = modes_of(log_lags)
        return (shapes @ sizes - response) / (np.linalg.norm(response) or 1.0)

    bounds = np.log([step, LONGEST_LAG * times[-1]])
    pairs = map(np.array, combinations(np.linspace(bounds[0], bounds[1], 12)[1:-1], 2))
    start = min(pairs, key=lambda pair: float(np.linalg.norm(residual(pair))))
    log_lags = np.sort(least_squares(residual, start, bounds=tuple(bounds)).x)
    (fast, slow), (early, late) = np.exp(log_lags).tolist(), modes_of(log_lags)[1].tolist()
    gain, error = early + late, float(np.linalg.norm(residual(log_lags)))
    if abs(early) <= LEAST_SHARE * np.abs(response).max():
        return TwoPole(gain, slow, slow, slow, error)
    return TwoPole(gain, (early * slow + late * fast) / gain, fast, slow, error)
