"""Bayesian optimisation with an identified model as its prior, in a trust region of certified settings."""

from gateway.plans.brief import Brief
from gateway.plans.campaign import LEAST_GAIN, Campaign
from gateway.plans.requests import Announce, Findings, Procedure, compute
from gateway.tuning.search.guided import first_radius, next_radius, suggest

WORTH_AN_EXPERIMENT = 0.01
"""The least expected fall, as a share of the baseline's cost, for which more plant time is spent."""
PATIENCE = 2
"""Once there is a gain, the search ends after this many trials in a row that add less than that."""


def guided_plan(brief: Brief) -> Procedure[Findings]:
    campaign = yield from Campaign.start(brief)
    radius = first_radius(campaign.estimate.error)
    while (yield from campaign.experiments_left()) > 1:
        suggestion = yield from compute(suggest, campaign.verifier, brief.scene, campaign.judge, campaign.known, radius)
        if suggestion is None:
            yield Announce(note="No further settings could be certified.")
            break
        if suggestion.improvement < WORTH_AN_EXPERIMENT:
            yield Announce(note="The search stopped early: more plant time was not expected to pay.")
            break
        trial = yield from campaign.run(suggestion.route)
        radius = next_radius(radius, suggestion, campaign.judge.score(trial))
        scores = [campaign.judge.score(each) for each in campaign.trials]
        earlier = min(scores[:-PATIENCE], default=1.0)
        if earlier < min(min(scores[-PATIENCE:]) + WORTH_AN_EXPERIMENT, 1.0 - LEAST_GAIN):
            yield Announce(note="The search stopped early: the last trials brought nothing.")
            break
        if (yield from campaign.experiments_left()) > 1:
            yield from campaign.learn()
    return (yield from campaign.conclude())
