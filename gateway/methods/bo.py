"""The method of Coutinho et al.: Bayesian optimisation inside bounds that follow from SIMC."""

from gateway.methods.requests import Announce, Findings, Procedure, compute
from gateway.methods.shared.trial_series import TrialSeries
from gateway.methods.task import TuningTask
from gateway.tuning.robust.certificate import largest_box
from gateway.tuning.route import LEAST_UNCERTAINTY
from gateway.tuning.rules import effective_fotd, simc_box
from gateway.tuning.search.bayes import next_route
from gateway.tuning.settings import Box


def run_bo(task: TuningTask) -> Procedure[Findings]:
    series = yield from TrialSeries.start(task)
    domain = task.limits if task.bounds == "ranges" else (yield from _simc_bounds(series))
    # A box that fails is shrunk towards its centre. Each trial is then certified again, with the way to it.
    certified = yield from compute(largest_box, series.estimate.model, domain.centre, domain, LEAST_UNCERTAINTY)
    domain = certified.box if certified else domain
    searches = task.budget - 2
    while (yield from series.experiments_left()) > 1:
        if task.normalise == "median" and len(series.trials) == 1 + searches // 2:
            series.normalise_by_median()
        route = yield from compute(
            next_route, series.verifier, domain, series.scoring, series.known, searches, task.seed
        )
        if route is None:
            yield Announce(note="No further settings could be certified.")
            break
        yield from series.run(route)
    return (yield from series.conclude())


def _simc_bounds(series: TrialSeries) -> Procedure[Box]:
    """From each loop's relay test or, where it stayed in auto, from the identified model."""
    task, models = series.task, []
    for loop in range(len(task.names)):
        if fit := series.closed.fits.get(loop):
            models.append(fit.model)
        else:
            model = series.estimate.model
            models.append((yield from compute(effective_fotd, model, series.home, loop, task.hold)))
    return simc_box(models, task.limits, series.home)
