"""One PV as a sum of separate elements, each with its own delay. Time is in samples.

Polynomials are in σ = s·hold / 20, in rising powers. A denominator is c + (1 − c)·σ + q·σ²: it is linear in its
numbers, and c runs from 0 for an integrator to 1 for no lag at all. So a lag that is too slow, or too fast, for the
data to measure still has an uncertainty that a normal distribution describes.
"""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Self

import numpy as np
from numba import njit
from numpy.typing import NDArray
from scipy.linalg import expm
from scipy.signal import lfilter

from gateway.tuning.arrays import Floats
from gateway.tuning.identify.observations import Observations
from gateway.tuning.model import Element

PACE = 20.0
"""Radians a hold at σ = 1."""
INTEGRATING = 2e-3
"""A smaller c means a lag of more than 25 holds."""
NUDGE = 1e-6


@dataclass(frozen=True)
class Path:
    """From one output to the PV."""

    gains: tuple[float, ...]
    """The numerator."""
    delay: float
    poles: tuple[float, ...]
    """c; then q for a second order; then a further lag for a third."""

    @property
    def values(self) -> tuple[float, ...]:
        return (*self.gains, self.delay, *self.poles)

    @property
    def fast_lag(self) -> float:
        """The shortest of several lags, in 1/σ."""
        roots = np.abs(np.roots(_denominator(self.poles, None)[::-1]))
        return float(1 / roots.max()) if len(roots) > 1 else 0.0

    def states(self, signal: Floats, window: int, shared: float | None) -> Floats:
        """The undelayed response through each power of σ in the numerator, and through 1 / (σ + `shared`)."""
        return _simulate(_transition(self.poles, shared, window), signal, len(self.gains))


def _denominator(poles: tuple[float, ...], shared: float | None) -> Floats:
    den = np.array([poles[0], 1 - poles[0], *poles[1:2]])
    for lag in poles[2:]:
        den = np.convolve(den, [1.0, lag])
    return den if shared is None else np.convolve(den, [shared, 1.0])


@lru_cache(maxsize=1024)
def _transition(poles: tuple[float, ...], shared: float | None, window: int) -> Floats:
    """From the states and a held input to the states one sample later."""
    den = _denominator(poles, shared)
    order = len(den) - 1
    system = np.eye(order + 1, k=1)
    system[order - 1, :order], system[order - 1, order] = -den[:-1] / den[-1], 1 / den[-1]
    return expm(system * (PACE / window))[:order]


@njit(cache=True, fastmath=True)
def _simulate(transition: Floats, signal: Floats, kept: int) -> Floats:
    order = len(transition)
    t = np.zeros((4, 5))
    t[:order, :order], t[:order, 4] = transition[:, :order], transition[:, order]
    states = np.empty((3, len(signal)))
    a = b = c = d = 0.0
    for k in range(len(signal)):
        states[0, k], states[1, k], states[2, k], u = a, b, c, signal[k]
        if order <= 2:
            a, b = t[0, 0] * a + t[0, 1] * b + t[0, 4] * u, t[1, 0] * a + t[1, 1] * b + t[1, 4] * u
        else:
            a, b, c, d = (
                t[0, 0] * a + t[0, 1] * b + t[0, 2] * c + t[0, 3] * d + t[0, 4] * u,
                t[1, 0] * a + t[1, 1] * b + t[1, 2] * c + t[1, 3] * d + t[1, 4] * u,
                t[2, 0] * a + t[2, 1] * b + t[2, 2] * c + t[2, 3] * d + t[2, 4] * u,
                t[3, 0] * a + t[3, 1] * b + t[3, 2] * c + t[3, 3] * d + t[3, 4] * u,
            )
    return states[:kept]


@dataclass(frozen=True)
class Row:
    row: int
    paths: tuple[Path | None, ...]
    runaway: float | None = None
    """An unstable pole at this σ, which all paths share.

    An unstable model cannot be simulated. So the PV goes through the all-pass filter (σ − p) / (σ + p), which
    mirrors that pole in every path and leaves the noise's spectrum as it is.
    """
    pinned: bool = False
    """Whether c of the loop's own path stays as it is in a fit."""
    tied: bool = False
    """Whether all paths have the c of the loop's own, as they do where the PV is one holdup."""
    pasts: tuple[float, ...] = ()
    """The initial state, for each of the data's unknown pasts: a step that the loop's own input took just then."""

    @property
    def rows(self) -> tuple[int]:
        return (self.row,)

    @property
    def _fitted_pasts(self) -> tuple[float, ...]:
        return self.pasts if self.paths[self.row] else ()

    @cached_property
    def _sources(self) -> NDArray[np.int64]:
        """For each number of the paths, the pasts and the unstable pole, the place of the value that it takes."""
        corners, count = {}, 0
        for source, path in enumerate(self.paths):
            if path:
                corners[source], count = count + len(path.gains) + 1, count + len(path.values)
        places = np.arange(count + len(self._fitted_pasts) + (self.runaway is not None))
        if self.tied and self.row in corners:
            places[list(corners.values())] = corners[self.row]
        return places

    @property
    def values(self) -> Floats:
        own = [value for path in self.paths if path for value in path.values] + list(self._fitted_pasts)
        return np.array(own + ([] if self.runaway is None else [self.runaway]))[np.unique(self._sources)]

    def with_values(self, values: Floats) -> Self:
        rest = iter(values[np.unique(self._sources, return_inverse=True)[1]].tolist())
        paths = tuple(
            p and Path(tuple(next(rest) for _ in p.gains), next(rest), tuple(next(rest) for _ in p.poles))
            for p in self.paths
        )
        pasts = tuple(next(rest) for _ in self._fitted_pasts) or self.pasts
        return replace(self, paths=paths, pasts=pasts, runaway=next(rest, None))

    def with_path(self, source: int, path: Path | None) -> Self:
        return replace(self, paths=(*self.paths[:source], path, *self.paths[source + 1 :]))

    def ranges(self, data: Observations) -> Floats:
        readings, sample = data.readings[self.row], PACE / data.window
        ranges: list[tuple[float, float, float]] = []
        for source, (path, swing) in enumerate(zip(self.paths, data.swings, strict=True)):
            if path:
                # A lag far below one sample would leave the delay between two samples open.
                fastest = 1 / (1 + 0.3 * sample)
                ranges += [(-np.inf, np.inf, 30 * readings.values.std() / swing)] * len(path.gains)
                ranges += [(readings.least_delay, 0.75 * data.window, data.window / 10)]
                ranges += [(*((path.poles[0],) * 2 if self.pinned and source == self.row else (0.0, fastest)), 0.5)]
                ranges += [(0.02 * sample, 30.0, 1.0)] * (len(path.poles) - 1)
        ranges += [(-np.inf, np.inf, 3 * data.swings[self.row])] * len(self._fitted_pasts)
        if self.runaway is not None:
            ranges.append((INTEGRATING, 1 / sample, 1.0))
        return np.array(ranges).reshape(-1, 3)[np.unique(self._sources)].T

    def target(self, data: Observations) -> Floats:
        """What the paths must add up to."""
        readings = data.readings[self.row]
        if self.runaway is None:
            return readings.values
        mirrored = np.exp(-self.runaway * PACE / data.window * readings.period)
        return lfilter([1.0, -1 / mirrored], [1.0, -mirrored], readings.values)

    def columns(self, data: Observations, path: Path, signal: Floats) -> Floats:
        """What each gain of a path multiplies."""
        return self._read(data, path.states(signal, data.window, self.runaway), path.delay)

    def on_grid(self, data: Observations, corner: float, delays: Floats, signal: Floats) -> Floats:
        """The column of a first-order path, for each of the delays."""
        states = Path((1.0,), 0.0, (corner,)).states(signal, data.window, self.runaway)
        return np.vstack([self._read(data, states, delay) for delay in delays])

    def acting(self, data: Observations, inputs: Floats) -> Floats:
        """The inputs, with the steps that stand for the initial state."""
        if self.pasts:
            inputs = inputs.copy()
            for start, size in zip(data.unknown_pasts, self.pasts, strict=True):
                inputs[self.row, start:] += size
        return inputs

    def residuals(self, data: Observations, inputs: Floats) -> list[Floats]:
        residual = self.target(data)
        for path, signal in zip(self.paths, self.acting(data, inputs), strict=True):
            if path:
                residual = residual - path.gains @ self.columns(data, path, signal)
        return [residual]

    def slopes(self, data: Observations, inputs: Floats) -> list[Floats]:
        slopes = [np.empty((0, len(data.readings[self.row].values)))]
        for path, signal in zip(self.paths, self.acting(data, inputs), strict=True):
            if path:
                states = path.states(signal, data.window, self.runaway)
                columns = self._read(data, states, path.delay)
                nudged = [self._read(data, states, path.delay + NUDGE)]
                for nudge in NUDGE * np.eye(len(path.poles)):
                    nudged.append(self.columns(data, replace(path, poles=tuple(path.poles + nudge)), signal))
                slopes += [-columns, *(path.gains @ (columns - each) / NUDGE for each in nudged)]
        if self.pasts and (own := self.paths[self.row]):
            steps = np.arange(inputs.shape[1]) >= np.array(data.unknown_pasts)[:, None]
            slopes += [-(own.gains @ self.columns(data, own, step)) for step in steps.astype(float)]
        if self.runaway is not None:
            nudged = replace(self, runaway=self.runaway + NUDGE).residuals(data, inputs)
            slopes.append((nudged[0] - self.residuals(data, inputs)[0]) / NUDGE)
        return [(np.unique(self._sources)[:, None] == self._sources) @ np.vstack(slopes)]

    def dead_times(self, data: Observations) -> list[float]:
        """Of the loop's own path, or else of the quickest."""
        paths = [own] if (own := self.paths[self.row]) else [path for path in self.paths if path]
        return [min((path.delay + path.fast_lag / 2 * data.window / PACE for path in paths), default=0.0)]

    def elements(self, data: Observations) -> list[list[Element | None]]:
        unit = data.window * data.step / PACE

        def in_time(rising: Floats) -> tuple[float, ...]:
            return tuple((rising * unit ** np.arange(len(rising)))[::-1].tolist())

        def element(path: Path) -> Element:
            if path.poles[0] < INTEGRATING:
                path = replace(path, poles=(0.0, *path.poles[1:]))
            den = _denominator(path.poles, None if self.runaway is None else -self.runaway)
            return Element(in_time(np.array(path.gains)), in_time(den + 0.0), path.delay * data.step)

        return [[element(path) if path else None for path in self.paths]]

    def _read(self, data: Observations, states: Floats, delay: float) -> Floats:
        readings = data.readings[self.row]
        # The sampled all-pass filter has this gain; the continuous one has 1.
        gain = np.exp((self.runaway or 0.0) * PACE / data.window * readings.period)
        return gain * readings.of_signals(states, delay)
