"""What a method may ask of the engine, and what it hands back at the end."""

from collections.abc import Callable, Generator
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Literal, ParamSpec, TypeVar

from gateway.methods.observe.advice import Advice
from gateway.methods.trials import Trial
from gateway.tuning.prediction import Prediction
from gateway.tuning.route import Route
from gateway.tuning.trace import Trace


@dataclass(frozen=True)
class Observe:
    """Wait for this many samples. The answer is the session's whole Trace."""

    samples: int


@dataclass(frozen=True)
class Move:
    """Set a setpoint, a load or a manual output to its value at the start plus this offset."""

    loop: int
    kind: Literal["setpoint", "load", "output"]
    offset: float


@dataclass(frozen=True)
class SetMode:
    """A cascade opens from the outside in, and closes from the inside out. The engine refuses any other order."""

    loop: int
    auto: bool
    cascade: bool = False
    """From auto: the engine sets the setpoint to what the outer loop's output asks, and then hands it to that loop."""


@dataclass(frozen=True)
class Tune:
    """Write new settings along a route. While they are a trial, a tripped guard raises TrialTrippedError."""

    route: Route
    trial: bool = True


@dataclass(frozen=True)
class Mark:
    """The answer names the present state of the plant, for Unwind."""


@dataclass(frozen=True)
class Unwind:
    """Undo every write made since the mark."""

    mark: int


@dataclass(frozen=True)
class Compute:
    """Call a picklable function away from the guards, which keep running. The answer is its result."""

    call: Callable[[], Any]


@dataclass(frozen=True)
class Announce:
    """Tell the people who watch. Each field that is given replaces the last one."""

    phase: str | None = None
    time_left: float | None = None
    """In plant time."""
    trials: list[Trial] | None = None
    note: str | None = None
    set_aside: bool = False
    """The earlier sessions' data no longer holds, for this session or any later one."""


Request = Observe | Move | SetMode | Tune | Mark | Unwind | Compute | Announce
Result = TypeVar("Result")
Arguments = ParamSpec("Arguments")
Procedure = Generator[Request, Any, Result]


@dataclass(frozen=True)
class Findings:
    proposal: tuple[Tune | SetMode, ...] = ()
    """What accepting would do, in order, starting from the original state. Empty means unchanged."""
    evidence: dict[str, Any] = field(default_factory=dict)
    """JSON for the report."""
    reason: str | None = None
    """Why nothing is proposed, and what to change."""
    prediction: Prediction | None = None
    advice: Advice | None = None
    """In place of a proposal: settings to enter by hand."""


class TrialTrippedError(Exception):
    """Raised inside a method once the engine has undone the trial and the unit is back within its limits."""


class MethodError(Exception):
    """The method cannot go on; the message tells the engineer why."""


def observe(samples: int = 0) -> Procedure[Trace]:
    return (yield Observe(samples))


def compute(
    function: Callable[Arguments, Result], *args: Arguments.args, **kwargs: Arguments.kwargs
) -> Procedure[Result]:
    return (yield Compute(partial(function, *args, **kwargs)))
