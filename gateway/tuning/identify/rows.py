"""Fits one measurement to all inputs: prediction error, with the numerators projected out."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.linalg import orth
from scipy.optimize import least_squares

from gateway.tuning.arrays import Floats
from gateway.tuning.identify.averaged import AveragedRecord
from gateway.tuning.identify.criterion import FitCriterion, flipped, solve
from gateway.tuning.identify.shapes import INTEGRATOR, LAG, Shape
from gateway.tuning.model import Element

Shapes = tuple[Shape | None, ...]
"""One for each input; None is a zero element."""


@dataclass(frozen=True)
class RowFit:
    shapes: Shapes
    numerators: tuple[Floats, ...]

    def elements(self, step: float) -> list[Element | None]:
        pairs = zip(self.shapes, self.numerators, strict=True)
        return [shape.element(numerator, step) if shape else None for shape, numerator in pairs]

    def contributions(self, record: AveragedRecord) -> Floats:
        """What each input adds to the measurement: shape (inputs, blocks)."""
        parts = np.zeros((len(self.shapes), len(record.lengths)))
        for source, shape in enumerate(self.shapes):
            if shape:
                parts[source] = self.numerators[source] @ record.responses(source, shape)
        return parts


def _basis(columns: Floats) -> Floats:
    """Orthonormal rows that span the same space."""
    return orth((columns / (np.linalg.norm(columns, axis=1, keepdims=True) + 1e-150)).T, rcond=1e-7).T


class RowProblem:
    def __init__(self, record: AveragedRecord, row: int, corner: float) -> None:
        self._record, self._criterion = record, FitCriterion(record, row, corner)
        self._whiten, self._target, self._ramp = self._criterion.whiten, self._criterion.target, self._criterion.ramp
        self._columns = lru_cache(maxsize=64)(lambda j, shape: self._whiten(record.responses(j, shape)))

    def first_guess(self) -> Shapes:
        """Picks each element from the catalogue while the other inputs may act in any smooth way."""
        shapes, responses = self._record.catalogue
        whitened = [self._whiten(each) for each in responses]
        flexible = [self._principal(each) for each in whitened]
        guess: list[Shape | None] = []
        for j, candidates in enumerate(whitened):
            others = _basis(np.vstack([self._ramp, *flexible[:j], *flexible[j + 1 :]]))
            guess.append(shapes[int(np.argmax(self._merits(candidates, others)))])
        return self.polish(tuple(guess))

    def rough_fit(self) -> RowFit:
        return self.result(self.restructure(self.first_guess()))

    def restructure(self, shapes: Shapes) -> Shapes:
        """Gives each element in turn the structure that is best worth its parameters."""
        price = self._criterion.price(self.misfit(shapes))
        for j in range(len(shapes)):
            best = self._best_shape(shapes, j, price)
            if best != shapes[j]:
                changed = self.polish((*shapes[:j], best, *shapes[j + 1 :]), rounds=6)
                shapes = min(shapes, changed, key=lambda each: self.misfit(each) + price * _parameters(each))
        return self.polish(shapes)

    def polish(self, shapes: Shapes, rounds: int = 25) -> Shapes:
        return self._minimise(shapes, lambda trial: solve(self._design(trial), self._target)[1], rounds)

    def misfit(self, shapes: Shapes) -> float:
        return float(np.sum(solve(self._design(shapes), self._target)[1] ** 2))

    def result(self, shapes: Shapes) -> RowFit:
        coefficients, _ = solve(self._design(shapes), self._target)
        ends = np.cumsum([shape is not None for shape in shapes])
        return RowFit(shapes, tuple(np.split(coefficients, ends)[:-1]))

    def resampled(self, shapes: Shapes, rng: np.random.Generator, run: int) -> RowFit:
        """A fit that other noise could as well have given: runs of the residual are flipped at random."""
        _, residual = solve(self._design(shapes), self._target)
        twin = copy.copy(self)
        twin._target = self._target - residual + flipped(residual, rng, run)
        return twin.result(twin.polish(shapes, rounds=4))

    def _design(self, shapes: Shapes) -> Floats:
        return np.vstack([*(self._columns(j, shape) for j, shape in enumerate(shapes) if shape), self._ramp])

    def _best_shape(self, shapes: Shapes, j: int, price: float) -> Shape | None:
        others = _basis(self._tangents(shapes, without=j))
        target = self._target - (others @ self._target) @ others

        def residual(trial: Shapes) -> Floats:
            if trial[0] is None:
                return target
            columns = self._columns(j, trial[0])
            return solve(columns - (columns @ others.T) @ others, target)[1]

        def cost(shape: Shape | None) -> float:
            return float(np.sum(residual((shape,)) ** 2)) + price * _parameters((shape,))

        def refined(starts: Sequence[Shape]) -> list[Shape | None]:
            return [self._minimise((start,), residual, rounds=12)[0] for start in starts]

        catalogue, responses = self._record.catalogue
        ranked = [catalogue[k] for k in np.argsort(-self._merits(self._whiten(responses[j]), others))]
        lag, ramp = refined([next(s for s in ranked if s.kind == kind) for kind in (LAG, INTEGRATOR)])
        return min([None, shapes[j], lag, ramp], key=cost)

    def _tangents(self, shapes: Shapes, without: int) -> Floats:
        """The directions in which the other elements can move."""
        fit, rows = self.result(shapes), [self._ramp]
        for j, shape in enumerate(shapes):
            if shape is None or j == without:
                continue
            rows.append(columns := self._columns(j, shape))
            for nudge in 1e-3 * np.eye(len(shape.values)):
                nudged = self._columns(j, Shape(shape.kind, tuple(shape.values + nudge)))
                rows.append(fit.numerators[j] @ (nudged - columns))
        return np.vstack(rows)

    def _merits(self, candidates: Floats, others: Floats) -> Floats:
        """How much of the target each candidate explains beyond the others."""
        novel = candidates - (candidates @ others.T) @ others
        return (novel @ self._target) ** 2 / (np.sum(novel**2, axis=1) + 1e-300)

    @staticmethod
    def _principal(responses: Floats, count: int = 14) -> Floats:
        unit = responses / (np.linalg.norm(responses, axis=1, keepdims=True) + 1e-150)
        return np.linalg.eigh(unit @ unit.T)[1][:, -count:].T @ unit

    def _minimise(self, shapes: Shapes, residual: Callable[[Shapes], Floats], rounds: int) -> Shapes:
        present = [shape for shape in shapes if shape]
        if not present:
            return shapes
        record = self._record
        limits = np.log([[1, 0.1], [1 + record.longest_delay, record.longest_lag]])
        low, high = np.hstack([limits[:, : len(shape.values)] for shape in present])
        start = np.clip(np.concatenate([shape.values for shape in present]), low + 1e-3, high - 1e-3)

        def unpack(values: Floats) -> Shapes:
            rest = iter(values.tolist())
            return tuple(s and Shape(s.kind, tuple(next(rest) for _ in s.values)) for s in shapes)

        found = least_squares(
            lambda values: residual(unpack(values)) / self._criterion.size,
            start,
            bounds=(low, high),
            max_nfev=rounds,
            ftol=3e-4,
            gtol=1e-14,
        )
        return unpack(found.x)


def _parameters(shapes: Shapes) -> int:
    return sum(shape.kind.parameters for shape in shapes if shape)
