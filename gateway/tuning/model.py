"""Linear plant models: a square matrix of rational transfer functions with exact delays."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import lru_cache
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import expm

from gateway.tuning.arrays import Complexes, Floats


class Sampled(NamedTuple):
    """x[k+1] = phi·x[k] + early·u[k−shift−1] + late·u[k−shift];  y[k] = c·x[k] + d·u[k−shift−1].

    The measurement is taken just before the controller acts, so y[k] never depends on u[k].
    """

    phi: Floats
    early: Floats
    late: Floats
    c: Floats
    d: float
    shift: int


@dataclass(frozen=True)
class Element:
    """num(s) / den(s) · exp(−delay·s), with coefficients in falling powers of s."""

    num: tuple[float, ...]
    den: tuple[float, ...]
    delay: float = 0.0

    @classmethod
    def from_lags(
        cls,
        gain: float,
        lags: Sequence[float] = (),
        leads: Sequence[float] = (),
        delay: float = 0.0,
        integrating: bool = False,
    ) -> Self:
        """gain · Π(lead·s + 1) / Π(lag·s + 1) · exp(−delay·s), times 1/s if integrating."""
        num, den = np.array([gain]), np.array([1.0, 0.0] if integrating else [1.0])
        for lead in filter(None, leads):
            num = np.convolve(num, [lead, 1.0])
        for lag in filter(None, lags):
            den = np.convolve(den, [lag, 1.0])
        return cls(tuple(num.tolist()), tuple(den.tolist()), float(delay))

    @property
    def integrating(self) -> bool:
        return self.den[-1] == 0

    @property
    def gain(self) -> float:
        """The steady-state gain, or the steady slope of an integrating element."""
        return self.num[-1] / self.den[-2 if self.integrating else -1]

    def response(self, s: Complexes) -> Complexes:
        return np.polyval(self.num, s) / np.polyval(self.den, s) * np.exp(-self.delay * s)

    def sampled(self, step: float) -> Sampled:
        """The exact zero-order-hold equivalent, fractional delay included."""
        return _sampled(self, step)


def _state_response(system: Sampled, logs: Complexes) -> Complexes:
    """At z = exp(logs), without the whole samples of delay."""
    identity = np.eye(len(system.phi))
    pencil = np.expm1(logs)[:, None, None] * identity + (identity - system.phi)
    inputs = system.late + system.early / np.exp(logs)[:, None]
    return np.asarray(np.linalg.solve(pencil, inputs[:, :, None])[:, :, 0], dtype=complex)


@lru_cache(maxsize=2048)
def _sampled(element: Element, step: float) -> Sampled:
    order = len(element.den) - 1
    # Measuring time in steps keeps the companion matrix well scaled, whatever the time unit.
    powers = step ** np.arange(order + 1)
    den = np.array(element.den) * powers / element.den[0]
    num = np.pad(element.num, (order + 1 - len(element.num), 0)) * powers / element.den[0]
    augmented = np.eye(order + 1, k=1)
    augmented[order - 1, :order] = -den[:0:-1]
    shift = math.floor(element.delay / step + 1e-9)
    fraction = max(element.delay / step - shift, 0.0)
    before, after = expm(augmented * fraction), expm(augmented * (1 - fraction))
    carry = after[:order, :order]
    return Sampled(
        phi=carry @ before[:order, :order],
        early=carry @ before[:order, order],
        late=after[:order, order],
        c=(num - num[0] * den)[:0:-1],
        d=float(num[0]),
        shift=shift,
    )


def _transfer(a: Floats, b: Floats, c: Floats, delay: float) -> Element | None:
    den = np.poly(a).real
    den[-1] *= np.all(a.any(axis=0)) and np.all(a.any(axis=1))
    # The numerator follows from the Markov parameters c·aᵏ·b, with no cancellation between large terms.
    markov = [float(c @ np.linalg.matrix_power(a, power) @ b) for power in range(len(a))]
    num = np.trim_zeros(np.convolve(den, markov)[: len(a)], "f")
    return Element(tuple(num.tolist()), tuple((den + 0.0).tolist()), delay) if len(num) else None


@dataclass(frozen=True)
class Model:
    """elements[i][j] leads from output (valve) j to measurement i; None is a zero element."""

    elements: tuple[tuple[Element | None, ...], ...]

    @classmethod
    def of(cls, rows: Sequence[Sequence[Element | None]]) -> Self:
        return cls(tuple(tuple(row) for row in rows))

    @classmethod
    def from_state_space(cls, a: Floats, b: Floats, c: Floats, delays: ArrayLike = 0.0) -> Self:
        """dx/dt = a·x + b·u and y = c·x, with a delay on each measurement."""
        feeds = (a != 0) | np.eye(len(a), dtype=bool)
        for _ in range(len(a).bit_length()):
            feeds = feeds @ feeds
        rows = []
        for output, delay in zip(c, np.broadcast_to(delays, len(c)), strict=True):
            # Only states on a path from the input to the measurement take part, so integrators cancel exactly.
            paths = [np.flatnonzero((output != 0) @ feeds & (feeds @ (source != 0))) for source in b.T]
            parts = [(a[np.ix_(on, on)], source[on], output[on]) for on, source in zip(paths, b.T, strict=True)]
            rows.append([_transfer(*part, float(delay)) if len(part[0]) else None for part in parts])
        return cls.of(rows)

    @classmethod
    def from_json(cls, rows: Sequence[Sequence[Mapping[str, Any] | None]]) -> Self:
        return cls.of(
            [[Element(tuple(e["num"]), tuple(e["den"]), e["delay"]) if e else None for e in row] for row in rows]
        )

    def to_json(self) -> list[list[dict[str, Any] | None]]:
        return [[asdict(element) if element else None for element in row] for row in self.elements]

    @property
    def size(self) -> int:
        return len(self.elements)

    def entries(self) -> list[tuple[int, int, Element]]:
        """(row, column, element) for each element that is not zero."""
        return [(i, j, e) for i, row in enumerate(self.elements) for j, e in enumerate(row) if e is not None]

    def of_loops(self, loops: Sequence[int]) -> "Model":
        """The plant that these loops see while the others are in manual."""
        return Model.of([[self.elements[i][j] for j in loops] for i in loops])

    def delayed(self, extra: float) -> "Model":
        return Model.of([[e and replace(e, delay=e.delay + extra) for e in row] for row in self.elements])

    def response(self, s: Complexes) -> Complexes:
        """G(s): shape (points, loops, loops)."""
        result = np.zeros((len(s), self.size, self.size), dtype=complex)
        for i, j, element in self.entries():
            result[:, i, j] = element.response(s)
        return result

    def sampled_response(self, s: Complexes, step: float) -> Complexes:
        """G(z) at z = exp(s·step), behind a zero-order hold: shape (points, loops, loops)."""
        result = np.zeros((len(s), self.size, self.size), dtype=complex)
        logs = np.asarray(s * step, dtype=complex)
        z = np.exp(logs)
        # The elements of a coupled model share their poles and delays, and differ mostly in their zeros.
        shared: dict[tuple[tuple[float, ...], float], tuple[Complexes, Complexes]] = {}
        for i, j, element in self.entries():
            system, key = element.sampled(step), (element.den, element.delay)
            if key not in shared:
                shared[key] = _state_response(system, logs), np.exp(-logs * system.shift)
            states, delay = shared[key]
            result[:, i, j] = (states @ system.c + system.d / z) * delay
        return result
