"""What a fit aims at: residuals weighted for noise and drift, and the price of each parameter."""

import numpy as np
from numba import njit

from gateway.tuning.arrays import Floats
from gateway.tuning.identify.averaged import AveragedRecord

RESOLUTION = 2e-4
"""A parameter must explain at least this share of the signal, however clean the data."""
NOISE_PRICE = 16.0
"""And this many noise variances: twice the usual, since feedback lets a model fit part of the noise."""
CORNER_CAP = 10.0
"""Radians a window. A harder drift filter would hide the steady-state gains."""


class Whitener:
    """Makes block residuals independent, for white noise plus a random walk.

    The walk stands for unmeasured disturbances and nonlinearity. It acts as a high-pass filter with its
    corner at `corner` radians a sample, so that slow misfit cannot bend what matters at the crossover.
    """

    def __init__(self, lengths: Floats, corner: float) -> None:
        self._gains, self._scales = _kalman_gains(lengths, corner**2)

    @property
    def log_scale(self) -> float:
        """Half the log-determinant of the noise covariance."""
        return float(-np.log(self._scales[1:]).sum())

    def __call__(self, signals: Floats) -> Floats:
        """Shape (signals, blocks). A constant offset has no effect on the result."""
        return _innovations(signals, self._gains, self._scales)


@njit(cache=True)
def _kalman_gains(lengths: Floats, walk: float) -> tuple[Floats, Floats]:
    gains, scales = np.ones(len(lengths)), np.zeros(len(lengths))
    variance = 1 / lengths[0]
    for k in range(1, len(lengths)):
        variance += walk * (lengths[k - 1] + lengths[k]) / 2
        total = variance + 1 / lengths[k]
        gains[k], scales[k] = variance / total, total**-0.5
        variance *= 1 - gains[k]
    return gains, scales


@njit(cache=True)
def _innovations(signals: Floats, gains: Floats, scales: Floats) -> Floats:
    result = np.empty_like(signals)
    for row in range(len(signals)):
        level = 0.0
        for k in range(len(gains)):
            surprise = signals[row, k] - level
            level += gains[k] * surprise
            result[row, k] = surprise * scales[k]
    return result


class FitCriterion:
    """One measurement, whitened."""

    def __init__(self, record: AveragedRecord, row: int, corner: float) -> None:
        self.whiten = Whitener(record.weights, corner)
        self.target = self.whiten(record.outputs[row][None])[0]
        self.size = float(np.linalg.norm(self.target)) or 1.0
        # An integrator turns a small error in the resting input into a ramp.
        self.ramp = self.whiten(record.drifts * (record.edges[:-1] + record.lengths / 2)[None])

    def price(self, misfit: float) -> float:
        """How far a parameter must lower the sum of squares, which now stands at `misfit`."""
        noise = NOISE_PRICE * misfit / len(self.target)
        return noise + (RESOLUTION * self.size) ** 2


def solve(columns: Floats, target: Floats) -> tuple[Floats, Floats]:
    """Least-squares coefficients and the residual. A trace of ridge keeps twin columns harmless."""
    gram = columns @ columns.T
    scale = np.sqrt(np.diag(gram)) + 1e-150
    scaled = gram / np.outer(scale, scale) + 1e-12 * np.eye(len(scale))
    coefficients = np.linalg.solve(scaled, columns @ target / scale) / scale
    return coefficients, target - coefficients @ columns


def flipped(residual: Floats, rng: np.random.Generator, run: int) -> Floats:
    """A residual that could as well have occurred: the wild bootstrap, in runs."""
    return residual * rng.choice([-1.0, 1.0], size=len(residual)).repeat(run)[: len(residual)]


def likeliest_corner(record: AveragedRecord, residual: Floats, cap: float = CORNER_CAP) -> float:
    """The drift filter under which the residual is most likely, up to `cap` radians a window."""

    def surprise(corner: float) -> float:
        whiten = Whitener(record.weights, corner)
        return float(len(residual) / 2 * np.log(np.sum(whiten(residual[None]) ** 2) + 1e-300) + whiten.log_scale)

    return float(min(np.geomspace(0.03, cap, 8) / record.window, key=surprise))
