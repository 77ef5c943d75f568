"""Upper bounds on the structured singular value μ, for real and complex scalar blocks.

The search only proposes scalings. Every value returned is an eigenvalue computed from them, so it is a
valid bound however well or badly the search went.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from gateway.tuning.arrays import Complexes, Floats
from gateway.tuning.robust import scalings


class Bound(NamedTuple):
    """μ ≤ value, as the scalings d and g prove."""

    value: float
    d: Floats
    g: Floats


def upper_bound(
    hull: Complexes,
    real: ArrayLike,
    start: Bound | None = None,
    *,
    enough: float = 0.0,
    hopeless: float = math.inf,
    tolerance: float = 0.01,
) -> Bound:
    """One bound for every matrix in the convex hull of a stack; `real` marks the real blocks.

    The search ends early once the bound is below `enough`, or clearly cannot get below `hopeless`.
    """
    hull, mask = np.ascontiguousarray(hull, dtype=complex), np.array(real, dtype=bool)
    if not np.isfinite(hull).all():
        raise ValueError("μ needs finite matrices")
    warm = None
    if start is not None:
        g = start.g * mask
        warm = Bound(scalings.bound(hull, start.d, g), start.d, g)
        if warm.value <= enough:
            return warm
    d, g = scalings.balance(np.abs(hull).max(axis=0).astype(complex)), np.zeros(len(mask))
    if warm is not None and warm.value < scalings.bound(hull, d, g):
        d, g = warm.d.copy(), warm.g.copy()
    return Bound(scalings.improve(hull, mask, d, g, enough, hopeless, tolerance), d, g)


def sweep(matrices: Complexes, real: ArrayLike, *, enough: float = 0.0, tolerance: float = 0.01) -> Floats:
    """The bound for each matrix of a frequency response, each search starting where the last ended."""
    values, last = np.empty(len(matrices)), None
    for index, matrix in enumerate(matrices):
        last = upper_bound(matrix[None], real, last, enough=enough, tolerance=tolerance)
        values[index] = last.value
    return values


def balanced(matrices: Complexes) -> tuple[Complexes, Floats]:
    """Each matrix under the diagonal similarity that removes its units, and the factors applied."""
    d = scalings.balance_each(np.ascontiguousarray(matrices, dtype=complex))
    factors = d[:, :, None] / d[:, None, :]
    return matrices * factors, factors
