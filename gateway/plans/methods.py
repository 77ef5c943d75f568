"""The tuning methods by name. A new method is one file and one entry here."""

from collections.abc import Callable
from dataclasses import dataclass

from gateway.plans.bo import bo_plan
from gateway.plans.brief import Brief
from gateway.plans.closing import simc_plan
from gateway.plans.guided import guided_plan
from gateway.plans.requests import Findings, Procedure


@dataclass(frozen=True)
class Method:
    plan: Callable[[Brief], Procedure[Findings]]
    summary: str
    experiments: bool = True
    """It steps setpoints and loads, and spends the budget."""
    opens_loops: bool = False
    """When every loop is in auto, it takes each to manual in turn."""


METHODS = {
    "guided": Method(guided_plan, "model-guided Bayesian optimisation in a certified trust region"),
    "bo": Method(bo_plan, "Bayesian optimisation inside SIMC bounds (Coutinho et al.)"),
    "simc": Method(simc_plan, "relay tests and SIMC, one loop after another", experiments=False, opens_loops=True),
}
