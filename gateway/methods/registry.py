"""The tuning methods by name. A new method is one file or folder, and one entry here."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any

from gateway.errors import InputError
from gateway.methods.adapt.options import AdaptOptions
from gateway.methods.lqr.options import LqrOptions
from gateway.methods.richter.options import RichterOptions
from gateway.tables import MethodTable

if TYPE_CHECKING:
    from gateway.methods.planned_moves import PlannedMoves, Situation
    from gateway.methods.requests import Findings, Procedure
    from gateway.methods.task import TuningTask


@dataclass(frozen=True)
class Lazy:
    """A function of this package that is imported when called, so that reading a site file needs no mathematics."""

    module: str
    function: str

    def __call__(self, argument: Any) -> Any:
        return resolve_name(f"{__package__}.{self.module}:{self.function}")(argument)


@dataclass(frozen=True)
class Method:
    run: Callable[[TuningTask], Procedure[Findings]]
    summary: str
    moves: Callable[[Situation], PlannedMoves] = Lazy("planned_moves", "moves_of_search")
    options: type[MethodTable] | None = None
    """Its table under [unit.method] in the site file."""
    default_options: MethodTable | None = None
    on_cascade: Method | None = None
    """What runs instead on a unit that is a cascade. A method with none refuses such a unit."""


METHODS = {
    "guided": Method(
        Lazy("guided.procedure", "run_guided"),
        "model-guided Bayesian optimisation in a certified trust region",
        Lazy("guided.procedure", "moves_of_guided"),
        on_cascade=Method(
            Lazy("cascade.procedure", "run_cascade"),
            "the inner loop with the outer one held, and then the outer loop",
            Lazy("cascade.procedure", "moves_of_cascade"),
        ),
    ),
    "observe": Method(
        Lazy("observe.procedure", "run_observe"),
        "writes nothing: you move the setpoints, and get settings to enter by hand",
        Lazy("observe.procedure", "moves_of_observe"),
    ),
    "bo": Method(Lazy("bo", "run_bo"), "Bayesian optimisation inside SIMC bounds (Coutinho et al.)"),
    "adapt": Method(
        Lazy("adapt.procedure", "run_adapt"),
        "on-line adaptation to response envelopes (Ali)",
        Lazy("adapt.moves", "moves_of_adaptation"),
        AdaptOptions,
    ),
    "lqr": Method(
        Lazy("lqr.procedure", "run_lqr"),
        "one trial of a sequential LQR design (Hernández-Osorio et al.)",
        Lazy("lqr.procedure", "moves_of_lqr"),
        LqrOptions,
    ),
    "richter": Method(
        Lazy("richter.procedure", "run_richter"),
        "step tests, then one search for each loop or column (Richter)",
        Lazy("richter.moves", "moves_of_richter"),
        RichterOptions,
        RichterOptions(),
    ),
    "simc": Method(
        Lazy("simc", "run_simc"), "relay tests and SIMC, one loop after another", Lazy("simc", "moves_of_simc")
    ),
}
TEST = "test"
"""The method of a plan that tests chosen settings. It needs them, so it cannot be picked like the others."""
_TEST = Method(
    Lazy("what_if.procedure", "run_test"),
    "one measured trial of settings chosen on a stored model",
    Lazy("what_if.procedure", "moves_of_test"),
)
SIGNED_OFF = ("guided", "observe", TEST)
"""The methods that tune for a style, and for goals, inside the limits that an engineer signs."""


def method_for(name: str, *, cascade: bool) -> Method:
    named = _TEST if name == TEST else METHODS[name]
    if method := named.on_cascade if cascade else named:
        return method
    raise InputError(f"method {name} cannot tune a cascade, in which one loop sets the other's setpoint; use guided")


def method_modules() -> list[str]:
    """For a process that must not stop to import them while its guards run."""
    methods = [each for method in (*METHODS.values(), _TEST) for each in (method, method.on_cascade) if each]
    return [f"{__package__}.{each.run.module}" for each in methods if isinstance(each.run, Lazy)]
