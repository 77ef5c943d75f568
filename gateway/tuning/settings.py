"""Controller settings in parallel form and engineering units, and boxes of them."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Final, Literal, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from gateway.tuning.arrays import Complexes, Floats

GAINS: Final = ("kp", "ki", "kd")
FIELDS = (*GAINS, "b", "dt", "tf")


class Parameter(NamedTuple):
    """One number of the settings. `b` and `dt` belong to a loop, so their column equals their row."""

    name: Literal["kp", "ki", "kd", "b", "dt"]
    row: int
    col: int

    @property
    def position(self) -> tuple[int, ...]:
        return (self.row, self.col) if self.name in GAINS else (self.row,)


@dataclass(frozen=True, eq=False)
class Settings:
    """A sampled PID matrix; rows are outputs, columns are errors, e = setpoint − measurement.

    Every dt[i], with r and y as deviations from the operating point:

        u[i] = Σj kp[i,j]·(b[j]·r[j] − y[j]) + ki[i,j]·dt[i]·Σ e[j] − kd[i,j]·d[j]

    The sum includes the present sample. d is the backward difference of y through a lag of tf[i].
    Times are in the site's time unit.
    """

    kp: Floats
    ki: Floats
    kd: Floats
    b: Floats
    dt: Floats
    tf: Floats

    @classmethod
    def of(
        cls,
        kp: ArrayLike,
        ki: ArrayLike,
        dt: ArrayLike,
        *,
        b: ArrayLike = 1.0,
        kd: ArrayLike = 0.0,
        tf: ArrayLike = 0.0,
    ) -> Self:
        """Gains may be matrices, or one value for each loop; scalars apply to every loop."""
        size = len(np.atleast_1d(kp))

        def vector(value: ArrayLike) -> Floats:
            return np.array(np.broadcast_to(value, size), dtype=float)

        def matrix(value: ArrayLike) -> Floats:
            return np.array(value, dtype=float) if np.ndim(value) == 2 else np.diag(vector(value))

        return cls(matrix(kp), matrix(ki), matrix(kd), vector(b), vector(dt), vector(tf))

    @classmethod
    def from_json(cls, data: Mapping[str, Any]) -> Self:
        return cls.of(data["kp"], data["ki"], data["dt"], b=data["b"], kd=data["kd"], tf=data.get("tf", 0.0))

    def to_json(self) -> dict[str, Any]:
        names = FIELDS if self.tf.any() else FIELDS[:-1]
        return {name: (getattr(self, name) + 0.0).tolist() for name in names}

    @property
    def size(self) -> int:
        return len(self.dt)

    def __getitem__(self, parameter: Parameter) -> float:
        return float(getattr(self, parameter.name)[parameter.position])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Settings) and all(
            np.array_equal(getattr(self, name), getattr(other, name)) for name in FIELDS
        )

    def with_values(self, values: Iterable[tuple[Parameter, float]]) -> Self:
        changed = {name: getattr(self, name).copy() for name in FIELDS}
        for parameter, value in values:
            changed[parameter.name][parameter.position] = value
        return replace(self, **changed)

    def slowed(self, loops: Sequence[int], factor: float) -> Self:
        """These loops' gains times the factor and reset times divided by it, which keeps a level loop's damping."""
        scale = np.where(np.isin(range(self.size), loops), factor, 1.0)[:, None]
        return replace(self, kp=self.kp * scale, ki=self.ki * scale**2, kd=self.kd * scale)

    def of_loops(self, loops: Sequence[int]) -> "Settings":
        """The settings of these loops alone."""
        square, rows = np.ix_(loops, loops), list(loops)
        return Settings(self.kp[square], self.ki[square], self.kd[square], self.b[rows], self.dt[rows], self.tf[rows])

    def with_loop(self, loop: int, own: "Settings") -> Self:
        """With one loop's settings replaced by these, which are of that loop alone."""
        changed = {name: getattr(self, name).copy() for name in FIELDS}
        for name, values in changed.items():
            values[(loop,) * values.ndim] = getattr(own, name).item()
        return replace(self, **changed)

    def gain_shapes(self, s: Complexes) -> dict[str, Complexes]:
        """What multiplies each gain of each row at Laplace points s: shape (points, loops), without the hold."""
        difference = -np.expm1(-np.outer(s, self.dt))
        return {
            "kp": np.ones_like(difference),
            "ki": self.dt / difference,
            "kd": difference / (self.dt + self.tf * difference),
        }

    def response(self, s: Complexes) -> Complexes:
        """The feedback matrix C(z) at z = exp(s·dt): shape (points, loops, loops), without the hold."""
        shapes = self.gain_shapes(s)
        return np.sum([shapes[name][:, :, None] * getattr(self, name) for name in GAINS], axis=0)


@dataclass(frozen=True)
class Box:
    """All settings that lie between `low` and `high`, number by number."""

    low: Settings
    high: Settings

    @classmethod
    def around(cls, *points: Settings) -> Self:
        """The smallest box that holds the points."""
        stacks = [np.stack([getattr(point, name) for point in points]) for name in FIELDS]
        return cls(Settings(*(s.min(axis=0) for s in stacks)), Settings(*(s.max(axis=0) for s in stacks)))

    @classmethod
    def from_json(cls, data: Mapping[str, Any]) -> Self:
        return cls(Settings.from_json(data["low"]), Settings.from_json(data["high"]))

    def to_json(self) -> dict[str, Any]:
        return {"low": self.low.to_json(), "high": self.high.to_json()}

    @property
    def centre(self) -> Settings:
        return Settings(*((getattr(self.low, name) + getattr(self.high, name)) / 2 for name in FIELDS))

    def __contains__(self, settings: Settings) -> bool:
        for name in FIELDS:
            low, value, high = (getattr(each, name) for each in (self.low, settings, self.high))
            # Converting to a vendor form and back moves the last bits.
            slack = 1e-12 * np.abs(value)
            if not np.all((low - slack <= value) & (value <= high + slack)):
                return False
        return True

    def clip(self, settings: Settings) -> Settings:
        """The nearest settings inside the box."""
        return Settings(*(np.clip(*(getattr(s, name) for s in (settings, self.low, self.high))) for name in FIELDS))

    def free_parameters(self) -> list[Parameter]:
        """The numbers that can vary inside the box."""
        loops = range(self.low.size)
        every = [Parameter(name, i, j) for name in GAINS for i in loops for j in loops]
        every += [Parameter(name, i, i) for name in ("b", "dt") for i in loops]
        return [parameter for parameter in every if self.low[parameter] < self.high[parameter]]
