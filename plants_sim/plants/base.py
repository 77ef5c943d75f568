"""What a plant is given, and what it must provide."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from plants_sim.errors import SetupError

Floats = NDArray[np.float64]


@dataclass(frozen=True)
class Element:
    """gain · Π(lead·s+1) / Π(lag·s+1) · exp(−delay·s), times 1/s if integrating, from op to pv.

    A negative lag is an unstable pole.
    """

    pv: int
    op: int
    gain: float
    lags: tuple[float, ...] = ()
    leads: tuple[float, ...] = ()
    delay: float = 0.0
    integrating: bool = False
    resonance: tuple[float, float] | None = None
    """(time, damping) of a further factor 1 / (time²·s² + 2·damping·time·s + 1)."""


@dataclass(frozen=True)
class PlantSetup:
    """All times are in `time_unit`."""

    loops: int
    scan: float
    time_unit: str
    options: Mapping[str, Any] = field(default_factory=dict)
    elements: tuple[Element, ...] = ()
    pv: tuple[float, ...] | None = None
    op: tuple[float, ...] | None = None
    seed: int = 0

    def allow_only(self, *keys: str) -> None:
        """Refuse whatever was given that the plant would ignore."""
        given = [key for key, value in (("element", self.elements), ("pv", self.pv), ("op", self.op)) if value]
        for key in given + [f"options.{name}" for name in self.options]:
            if key not in keys:
                raise SetupError(f"{key}: this plant does not take it")


class Plant(Protocol):
    """It starts at rest. Each array has one value for each loop."""

    rest_pv: Floats
    rest_op: Floats
    noise: Floats
    """The standard deviation of each measurement's noise."""

    def advance(self, inputs: Floats, scans: int) -> Floats:
        """Hold the inputs for some scans. Returns the measurements just before the end, without noise.

        The inputs are only lent, and so is the result: the next call may overwrite it.
        """
