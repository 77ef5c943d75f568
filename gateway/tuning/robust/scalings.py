"""Compiled search for the D and G scalings of scalar blocks.

With N = diag(d)·M·diag(d)⁻¹ and G = diag(g), zero on complex blocks, μ(M)² is at most the largest
eigenvalue of H = NᴴN + j(GN − NᴴG) (Fan, Tits and Doyle). A `hull` is a stack of matrices that share
one pair of scalings. Plain loops keep both the compile time and the cost of small matrices low.
"""

import math

import numpy as np
from numba import njit
from numpy.typing import NDArray

from gateway.tuning.arrays import Complexes, Floats

MAX_NEWTON_STEPS = 150
NEGLIGIBLE = 1e-12
# The barrier gains log |g| for nothing as a d shrinks; a penalty above 1 keeps the search out of that trap.
G_PENALTY = 1.5
# Scaling all of d, or a decoupled part of it, changes nothing; undamped, Newton's step is then unbounded.
DAMPING = 0.2
# A prime, so that its multiples visit every index.
SCATTER = 2654435761


@njit(cache=True)
def balance(matrix: Complexes) -> Floats:
    """Osborne's d, which makes the scaled matrix's Frobenius norm least and so removes the units."""
    size = len(matrix)
    power = np.empty((size, size))
    # The floor stops a triangular matrix from driving d to infinity.
    floor = 1e-40
    for i in range(size):
        for j in range(size):
            power[i, j] = matrix[i, j].real ** 2 + matrix[i, j].imag ** 2
            floor += NEGLIGIBLE * abs((matrix[i, j] * matrix[j, i]).real)
        power[i, i] = 0.0
    d = np.ones(size)
    for _ in range(60):
        settled = True
        for i in range(size):
            row = column = floor
            for j in range(size):
                row += power[i, j]
                column += power[j, i]
            factor = math.sqrt(column / row)
            settled = settled and 0.95 < factor < 1.05
            d[i] *= math.sqrt(factor)
            for j in range(size):
                power[i, j] *= factor
                power[j, i] /= factor
        if settled:
            break
    return d


@njit(cache=True)
def balance_each(matrices: Complexes) -> Floats:
    d = np.empty(matrices.shape[:2])
    for k in range(len(matrices)):
        for i, value in enumerate(balance(matrices[k])):
            d[k, i] = value
    return d


@njit(cache=True)
def _scaled(matrix: Complexes, d: Floats) -> tuple[Complexes, Complexes]:
    """N and Nᴴ."""
    scaled, adjoint = np.empty_like(matrix), np.empty_like(matrix)
    for i in range(len(d)):
        for j in range(len(d)):
            scaled[i, j] = matrix[i, j] * (d[i] / d[j])
            adjoint[j, i] = scaled[i, j].conjugate()
    return scaled, adjoint


@njit(cache=True)
def _slack(matrix: Complexes, d: Floats, g: Floats, level: float) -> Complexes:
    """level·I − H."""
    scaled, adjoint = _scaled(matrix, d)
    slack = np.dot(adjoint, scaled)
    for i in range(len(d)):
        for j in range(len(d)):
            slack[i, j] = -slack[i, j] - 1j * (g[i] * scaled[i, j] - adjoint[i, j] * g[j])
        slack[i, i] += level
    return slack


@njit(cache=True)
def bound(hull: Complexes, d: Floats, g: Floats) -> float:
    """The upper bound on μ that these scalings prove over the convex hull, rounding error included."""
    largest = 0.0
    for k in range(len(hull)):
        values = np.linalg.eigvalsh(_slack(hull[k], d, g, 0.0))
        largest = max(largest, -values[0] + 1e-14 * (abs(values[0]) + abs(values[-1])))
    return math.sqrt(largest)


@njit(cache=True, fastmath={"reassoc", "contract"})
def _factor(matrix: Complexes) -> float:
    """Cholesky in place, in the lower triangle. Returns log det, or −inf unless positive definite."""
    log_det = 0.0
    for i in range(len(matrix)):
        for j in range(i + 1):
            rest = matrix[i, j]
            for k in range(j):
                rest -= matrix[i, k] * matrix[j, k].conjugate()
            if j < i:
                matrix[i, j] = rest * (1 / matrix[j, j].real)
            elif rest.real > 0:
                matrix[i, i] = math.sqrt(rest.real)
                log_det += math.log(rest.real)
            else:
                return -math.inf
    return log_det


@njit(cache=True, fastmath={"reassoc", "contract"}, error_model="numpy")
def _inverse(matrix: Complexes) -> Complexes:
    """The inverse of a positive definite matrix, which is overwritten."""
    _factor(matrix)
    lower, upper = np.zeros_like(matrix), np.zeros_like(matrix)
    for j in range(len(matrix)):
        for i in range(j, len(matrix)):
            rest = 1.0 + 0j if i == j else 0j
            for k in range(j, i):
                rest -= matrix[i, k] * upper[j, k].conjugate()
            lower[i, j] = rest * (1 / matrix[i, i].real)
            upper[j, i] = lower[i, j].conjugate()
    return np.dot(upper, lower)


@njit(cache=True)
def log_slack(hull: Complexes, d: Floats, g: Floats, level: float) -> float:
    """Σ log det(level·I − H); finite only if the scalings prove μ² < level."""
    total = 0.0
    for k in range(len(hull)):
        total += _factor(_slack(hull[k], d, g, level))
        if total == -math.inf:
            break
    return total


@njit(cache=True, error_model="numpy")
def _derivatives(hull: Complexes, d: Floats, g: Floats, level: float) -> tuple[Floats, Floats]:
    """The barrier's gradient and the convex part of its Hessian (lower triangle), in (D, G, level)."""
    n = len(d)
    gradient, hessian = np.zeros(2 * n + 1), np.zeros((2 * n + 1, 2 * n + 1))
    for k in range(len(hull)):
        scaled, adjoint = _scaled(hull[k], d)
        w = _inverse(_slack(hull[k], d, g, level))
        p = np.dot(scaled, w)
        q = np.dot(p, adjoint)
        for i in range(n):
            share = g[i] ** 2 / (level + g[i] ** 2)
            gradient[i] += 1 - G_PENALTY * share - level * w[i, i].real + q[i, i].real
            gradient[n + i] += G_PENALTY * g[i] / (level + g[i] ** 2) - 2 * p[i, i].imag
            hessian[i, i] += DAMPING + (G_PENALTY - 1) * share
            hessian[n + i, n + i] += G_PENALTY * (1 - share) / (level + g[i] ** 2)
            gradient[-1] -= w[i, i].real
            for j in range(n):
                ww, pp = _squared(w[i, j]), _squared(p[i, j])
                hessian[i, j] += level * (level * ww - pp - _squared(p[j, i])) + _squared(q[i, j])
                hessian[n + j, i] += 2 * (level * w[i, j] * p[j, i] - p[i, j] * q[j, i]).imag
                hessian[n + i, n + j] += 2 * (q[i, j] * w[j, i] - p[i, j] * p[j, i]).real
                hessian[-1, i] += level * ww - pp
                hessian[-1, n + i] += 2 * (p[i, j] * w[j, i]).imag
                hessian[-1, -1] += ww
    return gradient, hessian


@njit(cache=True)
def _squared(value: complex) -> float:
    return value.real**2 + value.imag**2


@njit(cache=True, error_model="numpy")
def _newton_step(gradient: Floats, hessian: Floats, real: NDArray[np.bool_]) -> Floats:
    """The step, which leaves g at zero on complex blocks; all zero if the Hessian is singular."""
    n = len(real)
    free = [i for i in range(2 * n + 1) if not n <= i < 2 * n or real[i - n]]
    system, step = np.zeros((len(free), len(free)), dtype=np.complex128), np.zeros(2 * n + 1)
    for a, i in enumerate(free):
        for b in range(a + 1):
            system[a, b] = hessian[i, free[b]]
        system[a, a] *= 1 + 1e-11
    if _factor(system) == -math.inf:
        return step
    for a, i in enumerate(free):
        step[i] = -gradient[i]
        for b in range(a):
            step[i] -= system[a, b].real * step[free[b]]
        step[i] /= system[a, a].real
    for a in range(len(free) - 1, -1, -1):
        for b in range(a + 1, len(free)):
            step[free[a]] -= system[b, a].real * step[free[b]]
        step[free[a]] /= system[a, a].real
    return step


# A degenerate step comes out as NaN, which the line search rejects like any other bad step.
@njit(cache=True, error_model="numpy")
def improve(
    hull: Complexes,
    real: NDArray[np.bool_],
    d: Floats,
    g: Floats,
    enough: float,
    hopeless: float,
    tolerance: float,
) -> float:
    """Improves d and g in place by a barrier method, and returns the bound that they then prove.

    Stops once the bound is below `enough`, cannot get below `hopeless`, or is within about the
    relative `tolerance` of the least.
    """
    n = len(d)
    start = bound(hull, d, g)
    if start <= enough:
        return start
    level, weight = 1.3 * start**2, 0.0
    slack = log_slack(hull, d, g, level)
    next_d, next_g = d.copy(), g.copy()
    centred = True
    for _ in range(MAX_NEWTON_STEPS):
        gradient, hessian = _derivatives(hull, d, g, level)
        if level + 1 / gradient[-1] < max(enough**2, NEGLIGIBLE * start**2):
            break
        if centred:
            weight = 6 * max(weight, -gradient[-1] / 3)
        gradient[-1] += weight
        step = _newton_step(gradient, hessian, real)
        decrement, length = 0.0, 1.0
        for i in range(len(step)):
            decrement -= gradient[i] * step[i]
        for i in range(n):
            length = min(length, 0.9 / max(-step[i], 0.9))
        length = min(length, 0.9 * level / max(-step[-1], 0.9 * level))
        while length > 1e-6:
            rise = weight * length * step[-1]
            for i in range(n):
                next_d[i] = d[i] * math.sqrt(1 + length * step[i])
                next_g[i] = (g[i] + length * step[n + i]) / (1 + length * step[i])
                rise += len(hull) * G_PENALTY / 2 * math.log((level + next_g[i] ** 2) / (level + g[i] ** 2))
            next_slack = log_slack(hull, next_d, next_g, level + length * step[-1])
            if next_slack - slack - rise >= 0.1 * length * decrement:
                level, slack = level + length * step[-1], next_slack
                for i in range(n):
                    d[i], g[i] = next_d[i], next_g[i]
                break
            length /= 2
        else:
            break
        centred = decrement < 0.5
        gap = n * len(hull) / weight
        if centred and (gap < 2 * tolerance * level or level - gap > hopeless**2):
            break
    return bound(hull, d, g)


@njit(cache=True)
def complex_peak(matrices: Complexes, tolerance: float) -> tuple[float, int, Floats]:
    """The largest complex μ bound in a stack, with its index and d. Only contenders are optimised."""
    size = matrices.shape[1]
    real, g = np.zeros(size, dtype=np.bool_), np.zeros(size)
    starts = balance_each(matrices)
    # In a scattered order few matrices set a new record, and only those cost more than a Cholesky test.
    order = [k * SCATTER % len(matrices) for k in range(len(matrices))]
    rough, where = 0.0, 0
    for k in order:
        if log_slack(matrices[k : k + 1], starts[k], g, rough**2) == -math.inf:
            rough, where = bound(matrices[k : k + 1], starts[k], g), k
    peak = improve(matrices[where : where + 1], real, starts[where], g, 0.0, math.inf, tolerance)
    for k in order:
        hull, level = matrices[k : k + 1], (peak * (1 + tolerance)) ** 2
        if log_slack(hull, starts[k], g, level) == log_slack(hull, starts[where], g, level) == -math.inf:
            value = improve(hull, real, starts[k], g, peak, math.inf, tolerance)
            if value > peak:
                peak, where = value, k
    return peak, where, starts[where]
