"""A box of settings and a disk margin, written as unit-sized scalar blocks around the centre's loop.

Every block adds to one controller output:

- a real block for each free gain;
- a complex block for each plant input, the disc of the margin;
- a complex block for each row of kp or kd whose dt or tf is free;
- unless one fixed dt serves all loops, a complex block for the aliasing in each loop's own path.
"""

import math
from dataclasses import replace

import numpy as np

from gateway.tuning.arrays import Complexes, Floats
from gateway.tuning.model import Model
from gateway.tuning.robust.aliasing import ANGLES, alias_limits
from gateway.tuning.robust.loop import FeedbackLoop, on_axis, sensitivity, shape_limits, shares_dt, spectral_radii
from gateway.tuning.robust.poles import integrator_count
from gateway.tuning.settings import FIELDS, GAINS, Box

# The small-gain test runs on a grid of smooth magnitudes; this leaves room for what lies between points.
SMALL_GAIN = 0.9
# The largest value of |d hold / d log dt|.
HOLD_SLOPE = 1.3


class UncertainLoop:
    def __init__(self, model: Model, box: Box, margin: float) -> None:
        FeedbackLoop.of(model, box.low)
        FeedbackLoop.of(model, box.high)
        for name in FIELDS:
            if np.any(getattr(box.low, name) > getattr(box.high, name)):
                raise ValueError(f"the box's low {name} is above its high {name}")
        if not 0 <= margin < 2:
            raise ValueError(f"a disk margin must be at least 0 and below 2, not {margin}")
        self.box, self.margin, centre = box, margin, box.centre
        self.loop = FeedbackLoop(model, centre, shares_dt(centre) and np.array_equal(box.low.dt, box.high.dt))
        self._radii = {name: (getattr(box.high, name) - getattr(box.low, name)) / 2 for name in FIELDS}
        self._largest = {name: np.abs(getattr(centre, name)) + self._radii[name] for name in GAINS}
        active = [i for i in range(model.size) if any(self._largest[name][i].any() for name in GAINS)]
        timed = {"kp": self._radii["dt"] > 0, "kd": self._radii["dt"] + self._radii["tf"] > 0}
        self._gains = [parameter for parameter in box.free_parameters() if parameter.name in GAINS]
        self._discs = active if margin else []
        self._timings = [(n, i) for n in timed for i in active if timed[n][i] and self._largest[n][i].any()]
        self._aliased = [] if self.loop.sampled else active
        self._alias_tables = [
            (i, j, alias_limits(element, box.high.dt[i])) for j, i, element in model.entries() if i in self._aliased
        ]
        self._rows = [p.row for p in self._gains] + self._discs + [i for _, i in self._timings] + self._aliased
        self.real = np.arange(len(self._rows)) < len(self._gains)

    @property
    def top(self) -> float:
        """The highest Nyquist frequency in the box."""
        return math.pi / self.box.low.dt.min()

    def centre_is_typical(self) -> bool:
        """False if the centre has fewer integrators than its neighbours, as when a range of ki is about 0."""
        centre, shares = self.loop.settings, np.random.default_rng(0).uniform(0.5, 1, self._radii["kp"].shape)
        moved = {name: getattr(centre, name) + shares * self._radii[name] for name in GAINS}
        return integrator_count(self.loop.model, replace(centre, **moved)) == self.loop.integrators

    def matrices(self, s: Complexes, up_to: Floats) -> Complexes:
        """M at Laplace points s, with complex blocks wide enough for frequencies `up_to` (one each)."""
        size, rows = len(self._rows), self._rows
        plant, shapes = self.loop.plant(s), self.loop.shapes(s)
        to_input = sensitivity(self.loop.controller(s) @ plant)[:, :, rows]
        to_measurement = plant @ to_input
        widths, aliasing = self._timing_widths(up_to), self._aliasing(up_to)
        # Each block reads one signal, and its output enters its row of the controller through a factor.
        reads, factors = np.empty((len(s), size, size), complex), np.ones((len(s), size), complex)
        direct = np.zeros((size, size))
        blocks = iter(range(size))
        for (name, row, column), k in zip(self._gains, blocks, strict=False):
            reads[:, k] = self._radii[name][row, column] * to_measurement[:, column]
            factors[:, k] = -shapes[name][:, row]
        for row, k in zip(self._discs, blocks, strict=False):
            reads[:, k] = self.margin * to_input[:, row]
            direct[k, k] = -self.margin / 2
        for (gain, row), k in zip(self._timings, blocks, strict=False):
            reads[:, k] = getattr(self.loop.settings, gain)[row] @ to_measurement
            factors[:, k] = widths[gain][:, row]
            direct[k, : len(self._gains)] = [(p.name, p.row) == (gain, row) for p in self._gains]
        for row, k in zip(self._aliased, blocks, strict=True):
            reads[:, k] = aliasing[:, row, None] * to_input[:, row]
        return reads * factors[:, None, :] + direct

    def gain_limit(self, frequencies: Floats, level: float) -> Floats:
        """A limit on the loop gain whatever the phases are, with every block of size 1 / level."""
        centre, stretch = self.loop.settings, 1 / level
        limits, widths = shape_limits(self.box.low, frequencies), self._timing_widths(frequencies)
        controller = sum(
            (limits[name] + stretch * widths.get(name, 0.0))[:, :, None]
            * (np.abs(getattr(centre, name)) + stretch * self._radii[name])
            for name in GAINS
        )
        aliasing = stretch * self._aliasing(frequencies)[:, :, None] * np.eye(centre.size)
        return spectral_radii(controller @ np.abs(self.loop.plant(on_axis(frequencies))) + aliasing)

    def quiet_from(self, low: float, level: float) -> float:
        """The frequency above which the small-gain theorem alone proves μ < level."""
        grid = self.loop.smooth_grid(low, self.top)
        allowed = SMALL_GAIN * (2 * level - self.margin) / (2 * level + self.margin)
        loud = np.flatnonzero(~(self.gain_limit(grid, level) < allowed))
        return float(grid[min(loud.max(initial=0) + 1, len(grid) - 1)])

    def _timing_widths(self, frequencies: Floats) -> dict[str, Floats]:
        """How far dt and tf can move the shapes. With its hold, the integral's is 1/s for every dt."""
        column = frequencies[:, None]
        farthest = np.minimum(HOLD_SLOPE * np.log(self.loop.settings.dt / self.box.low.dt), 2)
        hold = np.minimum(column * self._radii["dt"] / 2, farthest)
        slope = shape_limits(self.box.low, frequencies)["kd"]
        return {"kp": hold, "kd": np.minimum(2 * column * hold + slope**2 * self._radii["tf"], 2 * slope)}

    def _aliasing(self, frequencies: Floats) -> Floats:
        """A limit on what aliasing adds to each diagonal entry of L: shape (points, loops)."""
        dt, largest = self.box.high.dt, self._largest
        angles = np.minimum(np.outer(frequencies, dt), math.pi)
        difference, slope = 2 * np.sin(angles / 2), shape_limits(self.box.low, frequencies)["kd"]
        result = np.zeros_like(angles)
        for i, j, table in self._alias_tables:
            fast = largest["kp"][i, j] + largest["kd"][i, j] * slope[:, i]
            result[:, i] += (fast * difference[:, i] + largest["ki"][i, j] * dt[i]) * np.interp(
                angles[:, i], ANGLES, table
            )
        return result
