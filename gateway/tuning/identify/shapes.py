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

    @property
    def parameters(self) -> int:
        """With its gain and its delay."""
        return 2 + self.lags


LAG, INTEGRATOR = Kind(1), Kind(0, integrating=True)


@dataclass(frozen=True)
class Shape:
    """An element apart from its gain, which enters linearly. `values` are log(1 + delay), then log(lag) if any."""

    kind: Kind
    values: tuple[float, ...]

    @classmethod
    def of(cls, kind: Kind, delay: float, lag: float = 1.0) -> "Shape":
        return cls(kind, tuple(np.log([1 + delay, lag][: 1 + kind.lags]).tolist()))

    @property
    def delay(self) -> float:
        return float(np.expm1(self.values[0]))

    @property
    def lag(self) -> float:
        return float(np.exp(self.values[1])) if self.kind.lags else 0.0

    def denominator(self) -> list[float]:
        return [1.0, 0.0] if self.kind.integrating else [self.lag, 1.0]

    def element(self, coefficients: Floats, step: float) -> Element:
        """In real time, given the numerator in rising powers of s."""

        def in_time(rising: list[float]) -> tuple[float, ...]:
            return tuple(c * step**power for power, c in enumerate(rising))[::-1]

        return Element(in_time(coefficients.tolist()), in_time(self.denominator()[::-1]), self.delay * step)

    def running_sums(self, signal: Floats) -> Floats:
        """Running sums of the undelayed response: shape (1, samples + 1)."""
        slope, level = self.denominator()
        kept, entering = expm(np.array([[-level / slope, 1 / slope], [0.0, 0.0]]))[0]
        return _running_sums(kept, entering, signal)


@njit(cache=True, fastmath=True)
def _running_sums(kept: float, entering: float, signal: Floats) -> Floats:
    sums = np.zeros((1, len(signal) + 1))
    state = 0.0
    for k in range(len(signal)):
        sums[0, k + 1] = sums[0, k] + state
        state = kept * state + entering * signal[k]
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
