"""A model of coupled inventories: dx/dt = A·x + B·u, where measurement i is state i, delayed.

Tanks, holdups and vapour spaces act on each other through their states. Where that is so, this structure needs
far fewer parameters than a matrix of separate elements, and holds better away from the tested settings.
Time is in samples.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numba import njit
from numpy.typing import NDArray
from scipy.linalg import expm
from scipy.optimize import least_squares

from gateway.tuning.arrays import Floats
from gateway.tuning.identify.bends import STEEPEST
from gateway.tuning.identify.goal import CORNER_CAP, THRIFT, Goal, flipped, solve
from gateway.tuning.identify.record import Record
from gateway.tuning.identify.rows import ElementFit
from gateway.tuning.identify.shapes import INTEGRATOR, Shape, block_means
from gateway.tuning.model import Model

HOPELESS = 10.0
"""The structure is not pursued if its quick first fit leaves this many times the separate elements' misfit."""


@dataclass(frozen=True)
class CoupledFit:
    matrix: Floats
    """[A B]. Entries that are exactly zero stay so, unless the structure is reconsidered."""
    delays: Floats
    corners: tuple[float, ...]
    bends: Floats

    @property
    def parameters(self) -> int:
        return int(np.count_nonzero(self.matrix)) + len(self.delays)

    @property
    def runs_away(self) -> bool:
        return bool(np.linalg.eigvals(self.matrix[:, : len(self.delays)]).real.max() > 1e-12)

    def predict(self, record: Record, inputs: Floats) -> Floats:
        transition = expm(np.vstack([self.matrix, np.zeros_like(self.matrix)]))[: len(self.delays)]
        sums = _running_sums(transition, inputs)
        return np.vstack([block_means(sums[i : i + 1], record.edges, delay) for i, delay in enumerate(self.delays)])

    def contributions(self, record: Record) -> Floats:
        """Shape (measurements, inputs, blocks)."""
        alone = np.eye(len(self.delays))[:, :, None] * record.inputs
        return np.stack([self.predict(record, inputs) for inputs in alone], axis=1)

    def terms(self, record: Record) -> Floats:
        """What each measurement is a weighted sum of: shape (measurements, terms, blocks)."""
        sums = _balance_terms(record, self.delays)
        return np.stack([block_means(sums, record.edges, delay) for delay in self.delays])

    def model(self, step: float) -> Model:
        a, b = np.hsplit(self.matrix / step, 2)
        return Model.from_state_space(a, b, np.eye(len(a)), self.delays * step)

    def refitted(self, record: Record, sweeps: Sequence[int]) -> "CoupledFit":
        fit = replace(self, bends=record.bends)
        # The rows' weights follow from their misfit, so they improve with the fit.
        fit = _Problem(record, self).polish(fit, fit.matrix != 0)[0]
        if any(sweeps):
            fit = _Problem(record, fit).pruned(fit)
        return self if fit.runs_away else fit

    def resampled(self, record: Record, count: int, rng: np.random.Generator) -> list["CoupledFit"]:
        problem, free = _Problem(record, self), self.matrix != 0
        residual = problem.residual(self)
        peers = [problem.polish(self, free, 3, flipped(residual, rng) - residual)[0] for _ in range(count)]
        return [peer for peer in peers if not peer.runs_away]


@njit(cache=True, fastmath=True)
def _running_sums(transition: Floats, inputs: Floats) -> Floats:
    size, samples = inputs.shape
    sums, state, fresh = np.zeros((size, samples + 1)), np.zeros(size), np.zeros(size)
    for k in range(samples):
        for i in range(size):
            sums[i, k + 1] = sums[i, k] + state[i]
            value = 0.0
            for j in range(size):
                value += transition[i, j] * state[j] + transition[i, size + j] * inputs[j, k]
            # An unstable candidate must give a bad fit, not an overflow.
            fresh[i] = min(max(value, -1e60), 1e60)
        state, fresh = fresh, state
    return sums


class _Problem:
    """Each measurement's residual is scaled so that one parameter costs 1 in the sum of squares."""

    def __init__(self, record: Record, like: CoupledFit | ElementFit) -> None:
        self._record = record
        self.goals = [Goal(record, row, corner) for row, corner in enumerate(like.corners)]
        predicted = like.contributions(record.bent(like.bends)).sum(axis=1)
        self.misfits = [
            float(np.sum(goal.residual(each) ** 2)) for goal, each in zip(self.goals, predicted, strict=True)
        ]
        self._scales = [
            goal.price(misfit, THRIFT) ** -0.5 for goal, misfit in zip(self.goals, self.misfits, strict=True)
        ]
        swings = np.concatenate([record.raw_outputs.std(axis=1), record.inputs.std(axis=1)]) + 1e-150
        self._typical = swings[: len(self.goals), None] / swings / record.window

    def residual(self, fit: CoupledFit) -> Floats:
        rows = zip(
            self.goals, fit.predict(self._record, self._record.bent(fit.bends).inputs), self._scales, strict=True
        )
        return np.concatenate([goal.residual(predicted) * scale for goal, predicted, scale in rows])

    def polish(
        self, fit: CoupledFit, free: NDArray[np.bool_], rounds: int = 15, shift: Floats | float = 0.0
    ) -> tuple[CoupledFit, Floats, Floats]:
        """Also returns the scaled free entries, and the Jacobian by them and then the delays and bends."""
        count, size, curved = int(free.sum()), len(fit.delays), fit.bends != 0
        room = self._record.room[:, curved]

        def unpack(values: Floats) -> CoupledFit:
            matrix = np.zeros_like(fit.matrix)
            matrix[free] = values[:count] * self._typical[free]
            bends = np.zeros(size)
            bends[curved] = values[count + size :] / (room[1] - room[0])
            return replace(fit, matrix=matrix, delays=values[count : count + size], bends=bends)

        steepest = -STEEPEST / room[::-1] * (room[1] - room[0])
        low = np.concatenate([np.full(count, -np.inf), np.zeros(size), steepest[0]])
        high = np.concatenate([np.full(count + size, np.inf), steepest[1]])
        start = [
            (fit.matrix / self._typical)[free],
            np.maximum(fit.delays, 0.05),
            fit.bends[curved] * np.ptp(room, axis=0),
        ]

        found = least_squares(
            lambda values: self.residual(unpack(values)) + shift,
            np.clip(np.concatenate(start), low, high),
            bounds=(low, high),
            x_scale="jac",
            diff_step=1e-6,
            max_nfev=rounds,
            ftol=1e-3,
        )
        return unpack(found.x), found.x, found.jac

    def pruned(self, fit: CoupledFit) -> CoupledFit:
        """Fits every entry, then drops those that are not worth their price, weakest first."""
        free = np.ones(fit.matrix.shape, dtype=bool)
        fit, values, jacobian = self.polish(fit, free)
        gram = jacobian.T @ jacobian
        covariance = np.linalg.inv(gram + 1e-12 * np.diag(np.diag(gram) + 1e-12))
        while free.any():
            kept = np.flatnonzero(free)
            worth = values[kept] ** 2 / np.diag(covariance)[kept]
            if worth.min() > 1:
                break
            weakest = kept[np.argmin(worth)]
            share = covariance[weakest] / covariance[weakest, weakest]
            values, covariance = values - share * values[weakest], covariance - np.outer(share, covariance[weakest])
            free.flat[weakest] = False
        matrix = values[: free.size].reshape(free.shape) * self._typical
        fit = self.polish(replace(fit, matrix=matrix), free)[0]
        if fit.runs_away:
            # An integrator is as likely to be fitted just unstable as just stable.
            size = len(fit.delays)
            free[:, np.argmax(np.diag(fit.matrix[:, :size]))] = False
            fit = self.polish(fit, free)[0]
        return fit


def _balance_terms(record: Record, delays: Floats) -> Floats:
    """Running sums of the integrals of the measured states and of the inputs: each state is linear in these."""
    samples, integral = np.arange(record.inputs.shape[1]), Shape.of(INTEGRATOR, 0)
    states = [np.interp(samples + delay + 0.5, samples, y) for delay, y in zip(delays, record.raw_outputs, strict=True)]
    return np.vstack([integral.running_sums(signal) for signal in (*states, *record.inputs)])


def balance_fit(record: Record, rough: ElementFit) -> tuple[CoupledFit, Floats]:
    """A first fit by linear regression on the integrated balances, with each row's misfit."""
    strongest = np.argmax(np.diff(rough.contributions(record), axis=2).std(axis=2), axis=1)
    shapes = [row.shapes[source] for row, source in zip(rough.rows, strongest, strict=True)]
    delays = np.array([shape.delay if shape else 0.0 for shape in shapes])
    size = len(delays)
    goals = [Goal(record, row, CORNER_CAP / record.window) for row in range(size)]
    matrix, misfits = np.zeros((size, 2 * size)), np.zeros(size)
    for factors in (np.linspace(0, 1.4, 8), np.linspace(0.8, 1.2, 5)):
        sums = _balance_terms(record, delays)
        for row, goal in enumerate(goals):
            attempts = []
            for delay in delays[row] * factors:
                columns = np.vstack([goal.whiten(block_means(sums, record.edges, delay)), goal.ramp])
                coefficients, residual = solve(columns, goal.target)
                attempts.append((residual @ residual, delay, coefficients[:-1]))
            misfits[row], delays[row], matrix[row] = min(attempts, key=lambda attempt: attempt[0])
    matrix[:, :size] -= max(np.linalg.eigvals(matrix[:, :size]).real.max(), 0.0) * np.eye(size)
    return CoupledFit(matrix, delays, tuple(goal.whiten.corner for goal in goals), record.bends), misfits


def fit_coupled(record: Record, rough: ElementFit, rival: ElementFit) -> CoupledFit | None:
    """None where the structure does not suit."""
    start, misfits = balance_fit(record, rough)
    problem = _Problem(record, rival)
    tolerated = [
        HOPELESS * (m + (0.01 * goal.size) ** 2) for m, goal in zip(problem.misfits, problem.goals, strict=True)
    ]
    if np.any(misfits > tolerated):
        return None
    fit = problem.pruned(replace(start, corners=rival.corners))
    return None if fit.runs_away else fit
