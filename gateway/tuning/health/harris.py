"""The Harris index: the share of the error that no controller could have foreseen and removed."""

import numpy as np
from scipy.linalg import solve_toeplitz

from gateway.tuning.arrays import Floats
from gateway.tuning.health.series import autocovariance, block_means

HORIZON_HOLDS = 0.25
"""The delay is unknown, but a response that plays out within a hold has begun by then."""
HORIZON_POINTS = 4
ORDER = 12
FEWEST_HOLDS = 5
FEWEST_POINTS = 5 * ORDER


def harris_index(error: Floats, hold: float) -> float | None:
    """`hold` is in samples. The error is taken about zero, so that an offset counts against the loop."""
    horizon = HORIZON_HOLDS * hold
    if horizon < 1 or len(error) < max(FEWEST_HOLDS * hold, FEWEST_POINTS):
        return None
    width = max(int(horizon / HORIZON_POINTS), 1)
    covariance = autocovariance(block_means(error, width))[: ORDER + 1]
    if covariance[0] <= 0:
        return None
    covariance[0] *= 1 + 1e-9
    weights = solve_toeplitz(covariance[:-1], covariance[1:])
    response = np.zeros(round(horizon / width))
    response[0] = 1.0
    for lag in range(1, len(response)):
        response[lag] = weights[:lag] @ response[lag - 1 :: -1]
    shock_share = 1 - weights @ covariance[1:] / covariance[0]
    return float(np.clip(shock_share * (response @ response), 0, 1))
