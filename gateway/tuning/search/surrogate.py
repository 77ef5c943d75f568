"""Gaussian processes and expected improvement."""

import warnings

import numpy as np
from scipy.special import ndtr
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel

from gateway.tuning.arrays import Floats


def fit_cost_surface(points: Floats, costs: Floats, seed: int) -> GaussianProcessRegressor:
    """Matérn 5/2 with a length scale for each coordinate of the unit cube, by maximum marginal likelihood."""
    kernel = ConstantKernel(1.0, (1e-2, 1e3)) * Matern(np.full(points.shape[1], 2.0), (0.3, 1e2), nu=2.5)
    process = GaussianProcessRegressor(
        kernel + WhiteKernel(1e-2, (1e-4, 0.5)), normalize_y=True, n_restarts_optimizer=1, random_state=seed
    )
    with warnings.catch_warnings():
        # A length scale at its upper bound is how an irrelevant parameter shows.
        warnings.simplefilter("ignore", ConvergenceWarning)
        return process.fit(points, costs)


def expected_improvement(mean: Floats, deviation: Floats, *, incumbent: float) -> Floats:
    gap, spread = incumbent - mean, np.maximum(deviation, 1e-12)
    return gap * ndtr(gap / spread) + spread * np.exp(-0.5 * (gap / spread) ** 2) / np.sqrt(2 * np.pi)
