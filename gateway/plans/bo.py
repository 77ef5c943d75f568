"""The method of Coutinho et al.: Bayesian optimisation inside bounds that follow from SIMC."""

from gateway.plans.brief import Brief
from gateway.plans.campaign import Campaign
from gateway.plans.requests import Announce, Findings, Procedure, compute
from gateway.tuning.robust.certificate import largest_box
from gateway.tuning.route import LEAST_UNCERTAINTY
from gateway.tuning.rules import effective_fotd, simc_box
from gateway.tuning.search.bayes import next_route
from gateway.tuning.settings import Box


def bo_plan(brief: Brief) -> Procedure[Findings]:
    campaign = yield from Campaign.start(brief)
    domain = brief.limits if brief.bounds == "ranges" else (yield from _simc_bounds(campaign))
    # A box that fails is shrunk towards its centre. Each trial is then certified again, with the way to it.
    certified = yield from compute(largest_box, campaign.estimate.model, domain.centre, domain, LEAST_UNCERTAINTY)
    domain = certified.box if certified else domain
    searches = brief.budget - 2
    while (yield from campaign.experiments_left()) > 1:
        if brief.normalise == "median" and len(campaign.trials) == 1 + searches // 2:
            campaign.normalise_by_median()
        route = yield from compute(
            next_route, campaign.verifier, domain, campaign.judge, campaign.known, searches, brief.seed
        )
        if route is None:
            yield Announce(note="No further settings could be certified.")
            break
        yield from campaign.run(route)
    return (yield from campaign.conclude())


def _simc_bounds(campaign: Campaign) -> Procedure[Box]:
    """From each loop's relay test or, where it stayed in auto, from the identified model."""
    brief, models = campaign.brief, []
    for loop in range(len(brief.names)):
        if fit := campaign.closed.fits.get(loop):
            models.append(fit.model)
        else:
            model = campaign.estimate.model
            models.append((yield from compute(effective_fotd, model, campaign.home, loop, brief.hold)))
    return simc_box(models, brief.limits, campaign.home)
