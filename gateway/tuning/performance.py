"""How settings perform on several models at once: peak sensitivity, step errors, overshoot and noise.

All of it comes from the frequency response on one logarithmic grid. A step response is the sine transform of the
response's real part, so fast and slow loops, and tails many holds long, cost the same and need no simulation.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import sici

from gateway.tuning.arrays import Complexes, Floats
from gateway.tuning.model import Model
from gateway.tuning.robust.loop import FeedbackLoop, is_stable, on_axis, shares_dt
from gateway.tuning.settings import Box, Settings

POINTS_PER_DECADE = 40
LOWEST = 0.01
"""Radians a hold."""
HORIZONS = (1.0, 30.0)
"""In holds. An error can grow at the start, or in a long tail."""


@dataclass(frozen=True)
class Figures:
    """The first axis runs over the models, and the last over the loops."""

    modulus_margin: Floats
    """1 / Ms with the other loops closed; negative where the unit is unstable."""
    errors: Floats
    """IAE: shape (models, setpoint or load steps, horizons, its own step or all steps, loops)."""
    overshoot: Floats
    noise: Floats
    """The standard deviation of each output, in its units."""
    movement: Floats
    """The root mean square rate at which an output answers a load step."""
    excursion: Floats
    """The PV's largest deviation after a load step of one output unit."""
    rebound: Floats
    """IAE over the error's plain integral after a load step: 1 unless the PV swings back past its setpoint."""


class Performance:
    """`running` must be stable on the first model, unless that is stable without it."""

    def __init__(
        self, models: Sequence[Model], running: Settings, limits: Box, hold: float, steps: Floats, noise: Floats
    ) -> None:
        """`steps` has the sizes of the setpoint steps and of the load steps: shape (2, loops)."""
        self._model, self._steps, self._noise = models[0], steps, noise
        self._sampled = shares_dt(running) and np.array_equal(limits.low.dt, limits.high.dt)
        top = np.pi / min(limits.low.dt.min(), running.dt.min())
        self._grid = _decades(LOWEST / hold, top, POINTS_PER_DECADE)
        self._s, self._bands = on_axis(self._grid), _widths(self._grid)
        self._plants = np.array([FeedbackLoop(model, running, self._sampled).plant(self._s) for model in models])
        times = _decades(0.5 / top, HORIZONS[-1] * hold, 1.5 * POINTS_PER_DECADE)
        self._to_time = _sine_transform(self._grid, times)
        self._spans = np.array([_widths(times) * (times <= each * hold * 1.001) for each in HORIZONS])
        self._stable_turns = self._turns(self._plants @ self._controller(running)[0] + np.eye(running.size))
        self._stable_turns *= is_stable(models[0], running)
        self._last: tuple[Settings, Figures] | None = None

    def __call__(self, settings: Settings, models: int | None = None) -> Figures:
        """On the first so many models, or on all. A verdict asks for the same settings several times."""
        if models:
            return self._figures(settings, models)
        if not self._last or self._last[0] != settings:
            self._last = settings, self._figures(settings, None)
        return self._last[1]

    def _figures(self, settings: Settings, models: int | None) -> Figures:
        plants, identity = self._plants[:models], np.eye(settings.size)
        feedback, from_setpoints = self._controller(settings)
        difference = identity + _product(plants, feedback)
        sensitivity = np.asarray(1 / difference if settings.size == 1 else np.linalg.inv(difference), dtype=complex)
        load = _product(sensitivity, plants)
        effort = _diagonal(_product(feedback, load))
        peak = np.maximum(np.abs(_diagonal(sensitivity)), np.abs(1 - effort)).max(axis=1)
        turns = self._turns(difference)
        # Models may differ in modes too slow for any test to see, but each is stable on the running settings.
        stable = (turns == self._stable_turns[0]) | (turns == self._stable_turns[:models])
        paths = np.stack([_product(load, from_setpoints).real, load.real], axis=1)
        curves = (self._to_time @ paths.reshape(*paths.shape[:3], -1)).reshape(len(plants), 2, -1, *identity.shape)
        curves[:, 0] -= identity
        areas = (self._spans @ np.abs(curves).reshape(*curves.shape[:3], -1)).reshape(-1, 2, 2, *identity.shape)
        areas *= self._steps[:, None, None, :]
        own = _diagonal(curves)
        # Above its own Nyquist frequency a controller sees no further noise.
        shares = self._bands[:, None] * settings.dt / np.pi * (self._grid[:, None] <= 1.001 * np.pi / settings.dt)
        amplified = np.abs(_product(settings.response(self._s), sensitivity)) ** 2 @ self._noise**2
        return Figures(
            modulus_margin=np.where(stable[:, None], 1, -1) / peak,
            errors=np.stack([_diagonal(areas), areas.sum(axis=-1)], axis=3) + 1e-300,
            overshoot=np.maximum(own[:, 0].max(axis=1), 0),
            noise=np.sqrt(np.sum(amplified * shares, axis=1) / shares.sum(axis=0)),
            movement=np.sqrt(self._bands @ np.abs(effort) ** 2 / np.pi) + 1e-300,
            excursion=np.abs(own[:, 1]).max(axis=1) + 1e-300,
            rebound=(self._spans[-1] @ np.abs(own[:, 1]) + 1e-300) / (np.abs(self._spans[-1] @ own[:, 1]) + 1e-300),
        )

    def bandwidths(self, settings: Settings) -> Floats:
        """Where each loop stops rejecting disturbances, in radians per time unit."""
        difference = np.eye(settings.size) + self._plants[0] @ self._controller(settings)[0]
        return self._grid[np.argmax(np.abs(_diagonal(np.linalg.inv(difference))) > 0.7, axis=0)]

    def _controller(self, settings: Settings) -> tuple[Complexes, Complexes]:
        """What the outputs make of the measurements, and of the setpoints."""
        shapes = {
            name: each[:, :, None]
            for name, each in FeedbackLoop(self._model, settings, self._sampled).shapes(self._s).items()
        }
        proportional, integral = shapes["kp"] * settings.kp, shapes["ki"] * settings.ki
        return proportional + integral + shapes["kd"] * settings.kd, proportional * settings.b + integral

    def _turns(self, difference: NDArray[Any]) -> Floats:
        """Half turns of det(I + L) from the top of the grid down, less those of its integrators."""
        determinant = difference[..., 0, 0] if difference.shape[-1] == 1 else np.linalg.det(difference)
        phase = np.angle(determinant[:, :-1] / determinant[:, 1:]).sum(axis=1)
        # A sampled loop's grid ends on the real axis, where a half turn means a pole beyond z = −1.
        phase += 0.0 if self._sampled else np.angle(determinant[:, -1])
        slope = np.log(np.abs(determinant[:, 1] / determinant[:, 0])) / np.log(self._grid[1] / self._grid[0])
        return np.round(phase / np.pi - slope / 2)


def _product(left: Complexes, right: Complexes) -> Complexes:
    return left * right if left.shape[-1] == 1 else left @ right


def _diagonal(matrices: NDArray[Any]) -> NDArray[Any]:
    return np.diagonal(matrices, axis1=-2, axis2=-1)


def _decades(low: float, high: float, density: float) -> Floats:
    return np.geomspace(low, high, int(density * np.log10(high / low)) + 2)


def _widths(grid: Floats) -> Floats:
    """Weights that integrate from 0 to the end of the grid."""
    return np.diff(np.concatenate([[0.0], (grid[1:] + grid[:-1]) / 2, grid[-1:]]))


def _sine_transform(grid: Floats, times: Floats) -> Floats:
    """The matrix of y(t) = 2/π·∫ R(ω)·sin(ωt)/ω dω, exact for an R that is straight between the grid's points.

    R is level below the grid, and falls to zero over the octave above it.
    """
    corners = np.append(grid, 2 * grid[-1])
    angles = np.outer(times, corners)
    # An antiderivative, in ω, of the sine integral.
    areas = corners * sici(angles)[0] + np.cos(angles) / times[:, None]
    return 2 / np.pi * np.diff(np.diff(areas, axis=1) / np.diff(corners), axis=1, prepend=0.0)
