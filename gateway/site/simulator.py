"""The part of a site file that sets up a bundled simulator. Of this the tuner sees only tags and pacing."""

from typing import Any, Literal

from pydantic import Field

from gateway.site.models import SimulatedElement
from gateway.site.tags import Tag
from gateway.tables import Duration, Flag, Instant, NonNegative, Number, Seconds, Table, Whole

Gains = tuple[Number, ...] | tuple[tuple[Number, ...], ...]
"""One value for each loop, or the whole matrix."""


class SimulatorTags(Table):
    identity: Tag
    """A bundled simulator holds a fixed number here."""
    step: Tag
    """A paced simulator advances one sample when this counter changes."""


class ScheduledFault(Table):
    kind: str
    at: Instant = 0.0
    """Plant time since the simulator started."""
    duration: Seconds | None = None
    signal: str | None = None
    """Without the unit's name, as in `level.gain`."""
    value: Number | None = None


class Simulator(Table):
    plant: str
    paced: Flag = True
    seed: Whole = 0
    options: dict[str, Any] = Field(default_factory=dict)
    """Passed to the plant."""
    mode: Literal["auto", "manual"] = "auto"
    back_initialisation: Flag = False
    """While a cascade is open, its outer loop's output follows the inner setpoint instead of holding."""
    kp: Gains
    ki: Gains
    kd: Gains | None = None
    b: tuple[NonNegative, ...] | None = None
    dt: tuple[Duration, ...] | None = None
    tags: SimulatorTags

    # One value for each loop, in output units.
    deadband: tuple[NonNegative, ...] | None = None
    slip_jump: tuple[NonNegative, ...] | None = None
    disturbance: tuple[NonNegative, ...] | None = None
    """The standard deviation of an unmeasured random load."""
    disturbance_time: Duration | None = None
    """Its correlation time; one hold by default."""

    # One value for each loop. They act on the noisy measurement in this order, and 0 leaves one out.
    pv_filter: tuple[Instant, ...] | None = None
    """The time of a first-order lag."""
    pv_period: tuple[Instant, ...] | None = None
    """The time between an analyser's results."""
    pv_resolution: tuple[NonNegative, ...] | None = None
    """In PV units."""

    # The plant "linear" is described here in full.
    element: tuple[SimulatedElement, ...] = ()
    pv: tuple[Number, ...] | None = None
    op: tuple[Number, ...] | None = None
    noise: tuple[NonNegative, ...] | None = None

    fault: tuple[ScheduledFault, ...] = ()
