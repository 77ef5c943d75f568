"""The tuning methods by name. A new method is one file and one entry here."""

from collections.abc import Callable
from dataclasses import dataclass

from gateway.plans.adapt import adapt_plan
from gateway.plans.adapt_outline import outline_of_adaptation
from gateway.plans.bo import bo_plan
from gateway.plans.brief import Brief
from gateway.plans.closing import simc_plan
from gateway.plans.guided import guided_plan, outline_of_guided
from gateway.plans.lqr import lqr_plan, outline_of_lqr
from gateway.plans.outline import Outline, Situation, outline_of_closing, outline_of_search
from gateway.plans.requests import Findings, Procedure
from gateway.plans.richter import richter_plan
from gateway.plans.richter_outline import outline_of_richter


@dataclass(frozen=True)
class Method:
    plan: Callable[[Brief], Procedure[Findings]]
    summary: str
    outline: Callable[[Situation], Outline] = outline_of_search


METHODS = {
    "guided": Method(guided_plan, "model-guided Bayesian optimisation in a certified trust region", outline_of_guided),
    "bo": Method(bo_plan, "Bayesian optimisation inside SIMC bounds (Coutinho et al.)"),
    "adapt": Method(adapt_plan, "on-line adaptation to response envelopes (Ali)", outline_of_adaptation),
    "lqr": Method(lqr_plan, "one trial of a sequential LQR design (Hernández-Osorio et al.)", outline_of_lqr),
    "richter": Method(
        richter_plan, "step tests, then one search for each loop or column (Richter)", outline_of_richter
    ),
    "simc": Method(simc_plan, "relay tests and SIMC, one loop after another", outline_of_closing),
}
