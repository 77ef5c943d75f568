"""The part of a site file that sets up a bundled simulator. Of this the tuner sees only tags and pacing."""

from typing import Any, Literal, Self

from pydantic import Field, model_validator

from gateway.site.base import Duration, Flag, Instant, Name, NonNegative, Number, Seconds, Table, Whole
from gateway.site.tags import Tag

Gains = tuple[Number, ...] | tuple[tuple[Number, ...], ...]
"""One value for each loop, or the whole matrix."""


class TransferElement(Table):
    """gain · Π(lead·s+1) / Π(lag·s+1) · exp(−delay·s), times 1/s if integrating."""

    pv: Name
    op: Name
    gain: Number
    lags: tuple[Instant, ...] = ()
    leads: tuple[Number, ...] = ()
    delay: Instant = 0.0
    integrating: Flag = False

    @model_validator(mode="after")
    def _proper(self) -> Self:
        if sum(map(bool, self.leads)) > sum(map(bool, self.lags)) + self.integrating:
            raise ValueError("has more leads than lags, so its response would be infinite")
        return self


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
    kp: Gains
    ki: Gains
    kd: Gains | None = None
    b: tuple[NonNegative, ...] | None = None
    dt: tuple[Duration, ...] | None = None
    tags: SimulatorTags

    # The plant "linear" is described here in full.
    element: tuple[TransferElement, ...] = ()
    pv: tuple[Number, ...] | None = None
    op: tuple[Number, ...] | None = None
    noise: tuple[NonNegative, ...] | None = None

    fault: tuple[ScheduledFault, ...] = ()
