"""What the model says of the running settings and of new ones. Nothing here was measured."""

from dataclasses import dataclass

from gateway.tuning.aim import StyleName


@dataclass(frozen=True)
class Interval:
    """A figure on the best model, and the range that holds the plant's own with 95% confidence."""

    value: float
    low: float
    high: float


@dataclass(frozen=True)
class Comparison:
    before: Interval
    after: Interval | None
    """None when there are no new settings to compare."""


@dataclass(frozen=True)
class LoopPrediction:
    name: str
    ms: Comparison
    """Peak sensitivity, with the other loops closed."""
    overshoot: Comparison
    """A share of the setpoint step."""
    noise: Comparison
    """The standard deviation that noise causes in the output, as a share of its range."""
    setpoint_error: Interval | None
    """After over before, like `load_error` and `movement`."""
    load_error: Interval | None
    movement: Interval | None
    """How fast the output moves after a load step."""
    excursion: Comparison | None
    """For an averaging loop: how far the stated flow change takes the PV, in its units."""
    backlash: float
    """In output units."""


@dataclass(frozen=True)
class Prediction:
    """The new settings are the proposal or, where there is none, the best that the search found."""

    style: StyleName
    cost: Interval | None
    """1 for the running settings."""
    loops: tuple[LoopPrediction, ...]
