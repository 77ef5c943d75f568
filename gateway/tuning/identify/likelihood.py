"""Fits any structure by prediction error, and says how well its numbers are then known."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol, Self

import numpy as np

from gateway.tuning.arrays import Floats
from gateway.tuning.identify.observations import Observations
from gateway.tuning.identify.valves import Valves
from gateway.tuning.identify.whitening import NoiseModel, Offsets, Whitened
from gateway.tuning.model import Element, Model

PRICE = 6.0
"""The fall in deviance that earns a parameter its place, before widening."""
LEAST_WIDENING = 1.5
"""In closed loop and on short records, the deviance varies this much more than asymptotic theory says."""
NEGLIGIBLE = 0.3
"""A smaller fall in deviance ends the descent."""
VALVE_NUDGE = 2e-3
"""Of a typical value. Backlash acts in jumps, so its slope needs a wide step."""


class Part(Protocol):
    """The dynamics of one or more PVs."""

    @property
    def rows(self) -> Sequence[int]: ...

    @property
    def values(self) -> Floats: ...

    def with_values(self, values: Floats) -> Self: ...

    def ranges(self, data: Observations) -> Floats:
        """The lowest, the highest and a typical size of each value."""

    def residuals(self, data: Observations, inputs: Floats) -> list[Floats]:
        """For each of its rows."""

    def slopes(self, data: Observations, inputs: Floats) -> list[Floats]:
        """For each of its rows, the residual's slope by each value."""

    def dead_times(self, data: Observations) -> list[float]:
        """For each of its rows, in samples: the delay, and the fast lags that act like one."""

    def elements(self, data: Observations) -> list[list[Element | None]]:
        """For each of its rows, in plant time."""


@dataclass(frozen=True)
class Fit:
    parts: tuple[Part, ...]
    valves: Valves
    valves_fixed: bool = False

    @property
    def _pieces(self) -> tuple[Part | Valves, ...]:
        return self.parts if self.valves_fixed else (*self.parts, self.valves)

    @property
    def values(self) -> Floats:
        return np.concatenate([piece.values for piece in self._pieces])

    def ranges(self, data: Observations) -> Floats:
        return np.hstack([piece.ranges(data) for piece in self._pieces])

    def with_values(self, values: Floats) -> "Fit":
        *own, rest = np.split(values, np.cumsum([len(part.values) for part in self.parts]))
        parts = tuple(part.with_values(each) for part, each in zip(self.parts, own, strict=True))
        return replace(self, parts=parts, valves=self.valves if self.valves_fixed else self.valves.with_values(rest))

    def residuals(self, data: Observations) -> dict[int, Floats]:
        inputs = self.valves.inputs(data)
        return {
            row: each for part in self.parts for row, each in zip(part.rows, part.residuals(data, inputs), strict=True)
        }

    def dead_times(self, data: Observations) -> Floats:
        own = [time for part in self.parts for time in part.dead_times(data)]
        return np.array(own) + [data.lateness + readings.held_for for readings in data.readings]

    def model(self, data: Observations) -> Model:
        """As the controller sees the plant, which includes the age of a held PV."""
        rows = [row for part in self.parts for row in part.elements(data)]
        extras = [(data.lateness + readings.held_for) * data.step for readings in data.readings]
        return Model.of(
            [[e and replace(e, delay=e.delay + extra) for e in row] for row, extra in zip(rows, extras, strict=True)]
        )


@dataclass(frozen=True)
class Curvature:
    """The deviance to second order around a fit: it changes by 2·gradient·δ + δ·information·δ."""

    information: Floats
    gradient: Floats
    scatter: Floats
    """The gradient's covariance, from how it varies over the record."""


class Likelihood:
    def __init__(self, data: Observations, innovations: Sequence[Floats] = ()) -> None:
        self.data = data
        self.noise = [(Offsets if data.steady else NoiseModel)(data, row, innovations) for row in data.loops]

    def coupled_by(self, fit: Fit) -> "Likelihood":
        """With noise models that know what this fit leaves of the other PVs."""
        return Likelihood(self.data, [each.innovations for each in self.whitened(fit).values()])

    def whitened(self, fit: Fit) -> dict[int, Whitened]:
        return {row: self.noise[row](residual) for row, residual in fit.residuals(self.data).items()}

    def deviance(self, fit: Fit) -> float:
        return _total(self.whitened(fit))

    def polished(self, fit: Fit, rounds: int = 12, goal: float = np.inf) -> tuple[Fit, float]:
        """By Levenberg and Marquardt, with its deviance. It gives up early on a `goal` that is out of reach."""
        low, high, typical = fit.ranges(self.data)
        fit = fit.with_values(np.clip(fit.values, low, high))
        whitened, damping = self.whitened(fit), 1e-4
        deviance = _total(whitened)
        for done in range(rounds if len(low) and np.isfinite(deviance) else 0):
            curvature, values = self.curvature(fit, whitened), fit.values
            for _ in range(5):
                stiffness = curvature.information + np.diag(damping * np.diag(curvature.information) + typical**-2)
                covariance = inverse(stiffness)
                moved = fit.with_values(within(values - covariance @ curvature.gradient, covariance, low, high))
                tried = self.whitened(moved)
                if (fall := deviance - _total(tried)) > 0:
                    break
                damping *= 12
            else:
                break
            fit, whitened, deviance, damping = moved, tried, deviance - fall, damping / 6
            if fall < NEGLIGIBLE or (done and deviance - 2 * fall * (rounds - done) > goal):
                break
        return fit, deviance

    def curvature(self, fit: Fit, whitened: dict[int, Whitened]) -> Curvature:
        size, inputs = len(fit.values), fit.valves.inputs(self.data)
        information, gradient, scatter = np.zeros((size, size)), np.zeros(size), np.zeros((size, size))
        by_valves, start = self._valve_slopes(fit), 0
        for part in fit.parts:
            at = np.r_[start : start + len(part.values), size - len(by_valves) : size]
            start += len(part.values)
            for row, slopes in zip(part.rows, part.slopes(self.data, inputs), strict=True):
                white = whitened[row]
                columns = white.alike(np.vstack([slopes, *(each[row] for each in by_valves)]))
                starts = np.arange(0, columns.shape[1], self.noise[row].run)
                runs = np.add.reduceat(columns * white.innovations, starts, axis=1) / white.variance
                information[np.ix_(at, at)] += columns @ columns.T / white.variance
                scatter[np.ix_(at, at)] += runs @ runs.T
                gradient[at] += runs.sum(axis=1)
        return Curvature(information, gradient, scatter)

    def uncertainty(self, fit: Fit) -> tuple[Floats, float]:
        """The covariance of the values, and the factor by which a short record or an imperfect fit widens it."""
        curvature = self.curvature(fit, self.whitened(fit))
        covariance = inverse(curvature.information + np.diag(fit.ranges(self.data)[2] ** -2))
        expected = np.sum(covariance * curvature.information)
        widening = max(float(np.sum(covariance * curvature.scatter) / max(expected, 1e-9)), LEAST_WIDENING)
        return widening * covariance, widening

    def _valve_slopes(self, fit: Fit) -> list[dict[int, Floats]]:
        if fit.valves_fixed or not fit.valves.table.any():
            return []
        slopes, here = [], fit.residuals(self.data)
        for nudge in np.diag(VALVE_NUDGE * fit.valves.ranges(self.data)[2]):
            there = replace(fit, valves=fit.valves.with_values(fit.valves.values + nudge)).residuals(self.data)
            slopes.append({row: (there[row] - here[row]) / nudge.sum() for row in here})
        return slopes


def _total(whitened: dict[int, Whitened]) -> float:
    total = sum(each.deviance for each in whitened.values())
    return total if np.isfinite(total) else np.inf


def inverse(matrix: Floats) -> Floats:
    """Of a positive definite matrix, as accurate in any units."""
    scaling = np.sqrt(np.outer(np.diag(matrix), np.diag(matrix))) + 1e-300
    return np.linalg.inv(matrix / scaling + 1e-12 * np.eye(len(matrix))) / scaling


def within(values: Floats, covariance: Floats, low: Floats, high: Floats) -> Floats:
    """Values brought inside their bounds, with the others moved to make up for it as the covariance says."""
    for _ in values:
        excess = values - np.clip(values, low, high)
        worst = int(np.argmax(excess**2 / np.maximum(np.diag(covariance), 1e-300)))
        if not excess[worst] or covariance[worst, worst] <= 0:
            break
        values, covariance = given(values, covariance, worst, values[worst] - excess[worst])
    return np.clip(values, low, high)


def given(values: Floats, covariance: Floats, index: int, value: float) -> tuple[Floats, Floats]:
    """The values and their covariance once one of them is fixed."""
    share = covariance[index] / covariance[index, index]
    values = values + share * (value - values[index])
    values[index] = value
    return values, covariance - np.outer(share, covariance[index])
