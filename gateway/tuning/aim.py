"""What a session tunes for, and the limits that its settings must keep."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

from gateway.tuning.arrays import Floats

StyleName = Literal["gentle", "balanced", "tight"]
GoalName = Literal["setpoint", "averaging"]

MOST_MS = 2.0
"""No loop's peak sensitivity may end above this, unless it ran higher and does not rise."""
MOST_NOISE = 0.015
"""Of an output's range: the standard deviation that measurement noise may cause, unless it caused more."""
MOST_LOSS = 0.1
"""How much a loop's error may grow, where the site sets no `max_loop_loss`."""


class Style(NamedTuple):
    """What the search aims at, inside the limits."""

    ms: float
    noise: float
    """Of the output's range."""
    overshoot: float
    """Of a setpoint step."""


STYLES: dict[StyleName, Style] = {
    "gentle": Style(1.3, 0.008, 0.25),
    "balanced": Style(1.6, 0.012, 0.35),
    "tight": Style(1.9, 0.0135, 0.45),
}


class Averaging(NamedTuple):
    """The level must stay within `band` (PV units) of its setpoint after a `flow_change` (output units)."""

    band: float
    flow_change: float


@dataclass(frozen=True)
class Aim:
    """Arrays hold one value for each loop."""

    style: StyleName
    limited: bool
    """False on a site that reproduces a paper: then only the disk margin and `loop_loss` bind."""
    loop_loss: float | None
    averaging: tuple[Averaging | None, ...]
    setpoint_steps: Floats
    load_steps: Floats
    """0 where the site gives none."""
    op_widths: Floats
