"""A whole method in one file: it tries the running gains times a factor."""

from gateway.methods.registry import Method
from gateway.methods.requests import compute
from gateway.methods.shared.trial_series import TrialSeries
from gateway.tables import MethodTable, Positive


class Options(MethodTable):
    factor: Positive = 2.0


def run(task):
    series = yield from TrialSeries.start(task)
    wanted = series.home.slowed(range(series.home.size), task.options.factor)
    if route := (yield from compute(series.verifier.route_to, wanted)):
        yield from series.run(route)
    return (yield from series.conclude())


METHOD = Method(run, "the running gains times a factor", options=Options, default_options=Options())
