"""A plant as the benchmark knows it, in percent and seconds."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]


@dataclass(frozen=True)
class Path:
    """From output `op` to PV `pv`, with the keys of a simulator's element. The delay is a whole number of scans."""

    gain: float
    lags: tuple[float, ...] = ()
    delay: float = 0.0
    leads: tuple[float, ...] = ()
    integrating: bool = False
    resonance: tuple[float, float] | None = None
    """Its time and damping."""
    pv: int = 0
    op: int = 0


@dataclass(frozen=True)
class Plant:
    paths: tuple[Path, ...]
    scan: float
    noise: tuple[float, ...]
    """The standard deviation for each PV, before any filter."""
    pv_filter: float = 0.0
    pv_period: float = 0.0
    pv_resolution: float = 0.0
    scans_per_sample: int = 1

    @property
    def size(self) -> int:
        return len(self.noise)


class PI(NamedTuple):
    """Parallel gains for each loop; `ki` is per second. The controllers run every scan."""

    kp: Floats
    ki: Floats

    @classmethod
    def from_result(cls, settings: dict[str, Any]) -> Self:
        """Six tags let a session change nothing but these gains."""
        return cls(np.diag(settings["kp"]), np.diag(settings["ki"]))

    def times(self, kp: float | Floats, ki: float | Floats) -> "PI":
        return PI(self.kp * kp, self.ki * ki)
