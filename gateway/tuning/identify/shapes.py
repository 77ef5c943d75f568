"""The candidate structures of one element, and their responses to recorded inputs. Time is in samples."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numba import njit
from numpy.typing import NDArray
from scipy.linalg import expm

from gateway.tuning.arrays import Floats
from gateway.tuning.model import Element


class Kind(NamedTuple):
    lags: int
    integrating: bool = False
    zero: bool = False

    @property
    def columns(self) -> int:
        """How many numerator coefficients it has."""
        return 1 + self.zero

    @property
    def parameters(self) -> int:
        return 1 + self.lags + self.columns


LAG, INTEGRATOR = Kind(1), Kind(0, integrating=True)
TWO_LAGS, TWO_LAGS_AND_ZERO = Kind(2), Kind(2, zero=True)
INTEGRATOR_AND_LAG = Kind(1, integrating=True, zero=True)


@dataclass(frozen=True)
class Shape:
    """An element apart from its numerator, which enters linearly.

    `values` are log(1 + delay), then log(T) and log(r) of the denominator r·T²·s² + T·s + 1 as far as the
    kind has lags. T is the sum of the lags, and the poles are complex when r > 1/4.
    """

    kind: Kind
    values: tuple[float, ...]

    @classmethod
    def of(cls, kind: Kind, delay: float, lag: float = 1.0, ratio: float = 0.1) -> "Shape":
        return cls(kind, tuple(np.log([1 + delay, lag, ratio][: 1 + kind.lags]).tolist()))

    @property
    def delay(self) -> float:
        return float(np.expm1(self.values[0]))

    @property
    def lag(self) -> float:
        return float(np.exp(self.values[1])) if self.kind.lags else 0.0

    def denominator(self) -> list[float]:
        terms = [self.lag, 1.0] if self.kind.lags else [1.0]
        if self.kind.lags == 2:
            terms.insert(0, float(np.exp(self.values[2])) * self.lag**2)
        return [*terms, 0.0] if self.kind.integrating else terms

    def element(self, coefficients: Floats, step: float) -> Element:
        """In real time, given the numerator in rising powers of s."""

        def in_time(rising: list[float]) -> tuple[float, ...]:
            return tuple(c * step**power for power, c in enumerate(rising))[::-1]

        return Element(in_time(coefficients.tolist()), in_time(self.denominator()[::-1]), self.delay * step)

    def running_sums(self, signal: Floats) -> Floats:
        """Running sums of the undelayed responses of 1/den and s/den: shape (columns, samples + 1)."""
        den = self.denominator()
        system = np.zeros((3, 3))
        if len(den) == 2:
            system[0] = -den[1] / den[0], 0, 1 / den[0]
        else:
            system[0, 1], system[1] = 1, np.array([-den[2], -den[1], 1]) / den[0]
        return _running_sums(expm(system), signal, self.kind.columns)


@njit(cache=True, fastmath=True)
def _running_sums(transition: Floats, signal: Floats, columns: int) -> Floats:
    sums = np.zeros((columns, len(signal) + 1))
    a, b, c = transition[0]
    d, e, f = transition[1]
    x = v = sum_x = sum_v = 0.0
    for k in range(len(signal)):
        sum_x, sum_v = sum_x + x, sum_v + v
        sums[0, k + 1] = sum_x
        if columns == 2:
            sums[1, k + 1] = sum_v
        x, v = a * x + b * v + c * signal[k], d * x + e * v + f * signal[k]
    return sums


@njit(cache=True)
def block_means(sums: Floats, edges: NDArray[np.int64], delay: float) -> Floats:
    """The mean of each delayed signal between edges, from its running sums: shape (signals, blocks)."""
    whole = int(delay)
    part = delay - whole
    means = np.empty((len(sums), len(edges) - 1))
    for row in range(len(sums)):
        last = 0.0
        for k in range(len(edges)):
            at = edges[k] - whole
            total = (1 - part) * sums[row, max(at, 0)] + part * sums[row, max(at - 1, 0)]
            if k:
                means[row, k - 1] = (total - last) / (edges[k] - edges[k - 1])
            last = total
    return means
