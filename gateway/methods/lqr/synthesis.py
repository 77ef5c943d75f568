"""One LQR problem for each action: P on the plant, I on the plant under P, D on the plant under PI.

Each action is u = gain·Y for a signal Y = C·X. The optimal feedback u = −K·X for the cost ∫ YᵀQY + uᵀRu dt is
projected on that signal: gain = −K·C⁺.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from gateway.methods.lqr.realisation import DesignError, StateSpace
from gateway.tuning.arrays import Floats

MOST_ITERATIONS = 200
TOLERANCE = 1e-6


class Weights(NamedTuple):
    """The diagonals of Q and R."""

    q: Floats
    r: Floats


def proportional(plant: StateSpace, weights: Weights, *, diagonal: bool = False) -> Floats:
    return _solve(plant.a, plant.b, lambda _: -plant.c, weights, diagonal)


def integral(plant: StateSpace, kp: Floats, weights: Weights, *, diagonal: bool = False) -> Floats:
    a, b, _ = under_pi(plant, kp, np.zeros_like(kp))
    return _solve(a, b, lambda _: np.eye(len(a))[len(plant.a) :], weights, diagonal)


def derivative(plant: StateSpace, kp: Floats, ki: Floats, weights: Weights, *, diagonal: bool = False) -> Floats:
    """The error's rate depends on kd itself wherever an output moves a PV's rate at once."""
    a, b, c = under_pi(plant, kp, ki)

    def error_rate(kd: Floats) -> Floats:
        return np.asarray(-np.linalg.solve(np.eye(len(c)) + c @ b @ kd, c @ a), dtype=float)

    return _solve(a, b, error_rate, weights, diagonal)


def under_pi(plant: StateSpace, kp: Floats, ki: Floats) -> StateSpace:
    """The closed loop from an input added to u. Its states are the plant's, then the errors' integrals."""
    a, b, c = plant
    zero = np.zeros_like(kp)
    return StateSpace(np.block([[a - b @ kp @ c, b @ ki], [-c, zero]]), np.vstack([b, zero]), np.hstack([c, zero]))


def diagonalised(gain: Floats) -> Floats:
    """The real parts of the eigenvalues, each on the loop that takes most part in it."""
    values, vectors = np.linalg.eig(gain)
    _, order = linear_sum_assignment(np.abs(vectors * np.linalg.pinv(vectors).T), maximize=True)
    return np.diag(values[order].real)


def _solve(a: Floats, b: Floats, signal: Callable[[Floats], Floats], weights: Weights, diagonal: bool) -> Floats:
    """Iterates from a gain of zero. A diagonal gain also re-estimates R, as the weight that would have yielded it."""
    import control

    r, gain = np.diag(weights.r), np.zeros((b.shape[1], b.shape[1]))
    for _ in range(MOST_ITERATIONS):
        try:
            c = signal(gain)
            q = c.T @ np.diag(weights.q) @ c
            _, riccati, _ = control.lqr(a, b, (q + q.T) / 2, (r + r.T) / 2, method="scipy")
            pull = -b.T @ riccati @ np.linalg.pinv(c)
            previous, gain = gain, np.linalg.solve(r, pull)
        except ValueError as error:
            raise DesignError("the Riccati equation has no solution: can the outputs steer every PV?") from error
        if diagonal:
            gain = diagonalised(gain)
            r = pull @ np.linalg.pinv(gain)
            # With an indefinite R there is no further LQR problem to solve.
            if np.linalg.eigvalsh(r + r.T).min() <= 0:
                return gain
        if np.allclose(gain, previous, rtol=TOLERANCE, atol=TOLERANCE**2 * np.abs(gain).max()):
            return gain
        if not diagonal and np.array_equal(signal(gain), c):
            return gain
    raise DesignError("the gains do not converge with these weights; raise log_r")
