"""The loop L = C·G at the plant input, in the frequency domain with exact delays, and its stability.

When all loops share one sample time, G is the exact sampled model. Otherwise G is continuous and each
row of C carries its hold, which leaves out aliasing. Frequencies are in radians per time unit.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray

from gateway.tuning.arrays import Complexes, Floats
from gateway.tuning.model import Model
from gateway.tuning.robust.mu import balanced
from gateway.tuning.robust.poles import integrator_count, open_loop_poles, unstable_count
from gateway.tuning.settings import FIELDS, GAINS, Settings

POINTS_PER_DECADE = 16
# Below this loop gain the ripple that delays cause is not worth resolving.
QUIET_GAIN = 0.03
# The largest change of log det(I + L) between neighbouring frequencies.
LARGEST_TURN = 0.6
MAX_REFINEMENTS = 30


def on_axis(frequencies: Floats) -> Complexes:
    return np.asarray(1j * frequencies, dtype=complex)


def shares_dt(settings: Settings) -> bool:
    return bool(np.ptp(settings.dt) <= 1e-9 * settings.dt[0])


def spectral_radii(matrices: Floats) -> Floats:
    return np.abs(np.linalg.eigvals(matrices)).max(axis=-1)


def sensitivity(loop_gain: Complexes) -> Complexes:
    """S = (I + L)⁻¹, as accurate in any units."""
    difference, factors = balanced(np.eye(loop_gain.shape[-1]) + loop_gain)
    return np.linalg.inv(difference) / factors


def shape_limits(settings: Settings, frequencies: Floats) -> dict[str, Floats]:
    """Ripple-free limits on the size of `FeedbackLoop.shapes`, valid for any longer dt or tf too."""
    column = frequencies[:, None] * np.ones(settings.size)
    return {
        "kp": np.ones_like(column),
        "ki": math.pi / 2 / column,
        "kd": np.minimum(column, 2 / (settings.dt + 2 * settings.tf)),
    }


def subdivided(edges: Floats, pieces: Floats) -> Floats:
    """The edges with each interval cut into at least that many equal pieces."""
    counts = np.concatenate([[0], np.cumsum(np.maximum(np.ceil(pieces), 1))])
    return np.interp(np.arange(counts[-1] + 1), counts, edges)


@dataclass(frozen=True)
class FeedbackLoop:
    model: Model
    settings: Settings
    sampled: bool

    @classmethod
    def of(cls, model: Model, settings: Settings) -> Self:
        """Raises ValueError if the model or the settings cannot be analysed."""
        open_loop_poles(model)
        if model.size != settings.size:
            raise ValueError(f"the model has {model.size} loops but the settings have {settings.size}")
        for name in FIELDS:
            if not np.isfinite(getattr(settings, name)).all():
                raise ValueError(f"{name} holds a number that is not finite")
        if settings.dt.min() <= 0 or settings.tf.min() < 0:
            raise ValueError("dt must be positive, and tf must not be negative")
        return cls(model, settings, shares_dt(settings))

    @property
    def nyquist(self) -> float:
        """The fastest loop's Nyquist frequency."""
        return math.pi / self.settings.dt.min()

    def plant(self, s: Complexes) -> Complexes:
        return self.model.sampled_response(s, self.settings.dt[0]) if self.sampled else self.model.response(s)

    def shapes(self, s: Complexes) -> dict[str, Complexes]:
        """What multiplies each gain of each row of C: shape (points, loops)."""
        shapes = self.settings.gain_shapes(s)
        if self.sampled:
            return shapes
        hold = 1 / (s[:, None] * shapes["ki"])
        return {name: shape * hold for name, shape in shapes.items()}

    def controller(self, s: Complexes) -> Complexes:
        shapes = self.shapes(s)
        return np.sum([shapes[name][:, :, None] * getattr(self.settings, name) for name in GAINS], axis=0)

    def response(self, s: Complexes) -> Complexes:
        return self.controller(s) @ self.plant(s)

    def gain_limit(self, frequencies: Floats) -> Floats:
        """A limit on the eigenvalues of L that holds whatever the phases are."""
        limits = shape_limits(self.settings, frequencies)
        controller = sum(limits[name][:, :, None] * np.abs(getattr(self.settings, name)) for name in GAINS)
        return spectral_radii(controller @ np.abs(self.plant(on_axis(frequencies))))

    @cached_property
    def integrators(self) -> int:
        return integrator_count(self.model, self.settings)

    @property
    def slowest(self) -> float:
        """The lowest corner frequency of the plant and the sampling."""
        times = [*self.settings.dt, *self.settings.tf, self._total_delay]
        return float(min([1 / max(times), *np.abs(open_loop_poles(self.model))]))

    @cached_property
    def indentation(self) -> float | None:
        """A radius round the origin well inside every closed-loop pole; None if one is at the origin.

        There det(I + L) is a constant over s to the power of the number of integrators.
        """
        radii = self.slowest / 30 * np.logspace(0, -9, 19)
        s = np.outer(radii, [1, 1j, 0.3]).ravel().astype(complex)
        logs = (self._log_difference(s) + self.integrators * np.log(s)).reshape(-1, 3)
        with np.errstate(invalid="ignore"):
            flat = np.all(np.abs(_wrapped(np.diff(logs))) < 0.1, axis=1)
        return float(radii[np.argmax(flat)]) if flat.any() else None

    def smooth_grid(self, low: float, high: float, density: int = POINTS_PER_DECADE) -> Floats:
        """Frequencies that resolve the plant's magnitude: evenly spaced in log, and closer at resonances."""
        points = [np.geomspace(low, high, max(math.ceil(density * math.log10(high / low)), 1) + 1)]
        poles = open_loop_poles(self.model)
        for pole in poles[poles.imag > np.abs(poles.real)]:
            centre = abs(math.remainder(pole.imag, 2 * self.nyquist)) if self.sampled else pole.imag
            offsets = abs(pole.real) * 1.5 ** np.arange(-3, math.log(pole.imag / abs(pole.real), 1.5))
            points += [centre - offsets, np.array([centre]), centre + offsets]
        grid = np.unique(np.clip(np.concatenate(points), low, high))
        # Elements that share a pole find it with different rounding, which would leave intervals of no width.
        return grid[np.append(np.diff(grid) > 1e-9 * grid[1:], True)]

    def with_delays_resolved(self, grid: Floats, loud: NDArray[np.bool_]) -> Floats:
        """The grid with steps of at most a radian of delay beside each point that `loud` marks."""
        return subdivided(grid, np.diff(grid) * self._total_delay * (loud[:-1] | loud[1:]))

    def refined(self, grid: Floats) -> tuple[Floats, Complexes] | None:
        """A grid that resolves closed-loop poles, and log det(I + L) on it; None if one is on the axis."""
        logs = self._log_difference(on_axis(grid))
        for _ in range(MAX_REFINEMENTS):
            if not np.isfinite(logs).all():
                break
            coarse = np.abs(_wrapped(np.diff(logs))) > LARGEST_TURN
            if not coarse.any():
                return grid, logs
            # A double pole can hide a whole turn in one step, but its neighbours give it away.
            split = np.flatnonzero(np.convolve(coarse, np.ones(3))[1:-1])
            middles = (grid[split] + grid[split + 1]) / 2
            grid = np.insert(grid, split + 1, middles)
            logs = np.insert(logs, split + 1, self._log_difference(on_axis(middles)))
        return None

    @cached_property
    def stable_grid(self) -> Floats | None:
        """Frequencies that resolve the closed loop, up to the Nyquist frequency; None if it is unstable."""
        if self.indentation is None:
            return None
        grid = self.smooth_grid(self.indentation, self.nyquist)
        found = self.refined(self.with_delays_resolved(grid, self.gain_limit(grid) > QUIET_GAIN))
        if found is None:
            return None
        grid, logs = found
        turn = _wrapped(np.diff(logs)).imag.sum()
        if not self.sampled:
            # The hold model means nothing for a loop that still has gain beyond its Nyquist frequency.
            if self.gain_limit(self.smooth_grid(self.nyquist, 100 * self.nyquist, 4)).max() >= 1:
                return None
            turn -= np.angle(1 + np.linalg.eig(self.response(on_axis(grid[-1:]))).eigenvalues).sum()
        # An integrator gives a quarter turn and an unstable open-loop pole half; a closed-loop one takes half away.
        needed = (self.integrators / 2 + unstable_count(self.model)) * math.pi
        return grid if abs(turn - needed) < math.pi / 2 else None

    @cached_property
    def _total_delay(self) -> float:
        """The longest delay that a term of det(I + L) can have."""
        rows = [max((e.delay for e in row if e), default=0.0) for row in self.model.elements]
        return float(sum(rows) + self.settings.dt.sum())

    def _log_difference(self, s: Complexes) -> Complexes:
        sign, size = np.linalg.slogdet(balanced(np.eye(self.model.size) + self.response(s))[0])
        return size + 1j * np.angle(sign)


def _wrapped(logs: Complexes) -> Complexes:
    return logs - 2j * math.pi * np.round(logs.imag / (2 * math.pi))


def is_stable(model: Model, settings: Settings) -> bool:
    """Whether every closed-loop pole is strictly stable, by the winding of det(I + L).

    An integrator that only loops in manual can see or move does not count; an unstable pole does.
    """
    return FeedbackLoop.of(model, settings).stable_grid is not None
