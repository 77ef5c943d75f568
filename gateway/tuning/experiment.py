"""The steps of a closed-loop experiment."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Step:
    at: float
    """Time from the start of the experiment."""
    loop: int
    kind: Literal["setpoint", "load"]
    size: float


@dataclass(frozen=True)
class Experiment:
    """Steps in time order. They stay on until the end."""

    steps: tuple[Step, ...]
    duration: float
