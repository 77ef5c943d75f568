"""Each loop's values, settings and health as Prometheus metrics. Nothing here reads from a controller."""

import math
from collections.abc import Iterable, Iterator

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from gateway.engine.ranking import ranking
from gateway.engine.running.jobs import ExperimentJob
from gateway.engine.service import Gateway
from gateway.errors import RefusedError
from gateway.links.unit_io import Values
from gateway.monitor.loop import WatchedLoop
from gateway.tables import SECONDS

MEASURES = {
    "mean_abs_error": ("mean_absolute_error", 0, "Mean of |SP - PV|, in PV units."),
    "travel_rate": ("valve_travel_per_second", -1, "Movement of the output, in its own units."),
    "manual_share": ("manual_ratio", 0, "Share of the time out of auto."),
    "saturated_share": ("saturated_ratio", 0, "Share of the time with the output at a limit."),
    "oscillation_period": ("oscillation_period_seconds", 1, "Absent unless the loop cycles."),
    "oscillation_strength": ("oscillation_strength_ratio", 0, "How regular the cycle is, 0 to 1."),
    "harris": ("harris_ratio", 0, "Harris index; 1 is minimum variance."),
    "stiction": ("stiction_ratio", 0, "Evidence of a sticking valve, 0 to 1; sticky above 0.5."),
    "severity": ("severity_ratio", 0, "What the loops are ranked by, 0 to 1."),
}
"""By field of Health: the metric's name, the power of time in its unit, and its help."""
SIGNALS = ("setpoint", "process_value", "output")


def loop_metrics(gateway: Gateway) -> Iterator[Metric]:
    yield from _sample_counts(gateway)
    sampled: dict[str, Values] = {
        unit: job.sampler.values
        for unit, job in gateway.jobs.items()
        if isinstance(job, ExperimentJob) and job.sampler.values and job.phase != "restoring"
    }
    yield from _signals(gateway.monitor.loops, sampled)
    yield from _gains(gateway, sampled)
    yield from _health(gateway)
    yield from _hand_changes(gateway)
    yield from _advice(gateway)


def _gauge(name: str, description: str, values: Iterable[tuple[WatchedLoop, float | None]]) -> Metric:
    """What is not known has no sample."""
    gauge = GaugeMetricFamily(f"tunegate_loop_{name}", description, labels=["unit", "loop"])
    for each, value in values:
        if value is not None and not math.isnan(value):
            gauge.add_metric([each.unit, each.loop.name], value)
    return gauge


def _sample_counts(gateway: Gateway) -> Iterator[Metric]:
    taken = CounterMetricFamily("tunegate_monitor_samples", "Loop samples read.", labels=["connection"])
    missed = CounterMetricFamily(
        "tunegate_monitor_missed_samples", "Loop samples lost to a failed or slow link.", labels=["connection"]
    )
    for name, poller in gateway.monitor.pollers.items():
        taken.add_metric([name], poller.taken)
        missed.add_metric([name], poller.missed)
    yield from (taken, missed)


def _signals(loops: list[WatchedLoop], sampled: dict[str, Values]) -> Iterator[Metric]:
    for k, name in enumerate(SIGNALS):
        values = (
            (each, sampled[each.unit][each.signals[k]] if each.unit in sampled else each.latest[k]) for each in loops
        )
        yield _gauge(name, f"The latest {name.replace('_', ' ')}, in engineering units.", values)


def _gains(gateway: Gateway, sampled: dict[str, Values]) -> Iterator[Metric]:
    settings, seconds = dict(gateway.monitor.settings), SECONDS[gateway.site.time_unit]
    for unit, values in sampled.items():
        try:
            settings[unit] = gateway.units[unit].settings(values)
        except RefusedError:
            settings.pop(unit, None)
    known = [(each, settings[each.unit]) for each in gateway.monitor.loops if each.unit in settings]
    kp = ((each, own.kp[each.index, each.index]) for each, own in known)
    ki = ((each, own.ki[each.index, each.index] / seconds) for each, own in known)
    yield _gauge("kp", "The running proportional gain, in parallel form and engineering units.", kp)
    yield _gauge("ki_per_second", "The running integral gain, in parallel form and engineering units.", ki)


def _health(gateway: Gateway) -> Iterator[Metric]:
    seconds = SECONDS[gateway.site.time_unit]
    judged = [(each, each.health) for each in gateway.monitor.loops if each.health and each.health.samples]
    for field, (name, power, description) in MEASURES.items():
        found = ((each, getattr(health, field)) for each, health in judged)
        yield _gauge(name, description, ((each, value and value * seconds**power) for each, value in found))
    verdicts = GaugeMetricFamily(
        "tunegate_loop_verdict", "1 for the loop's present verdict.", labels=["unit", "loop", "verdict"]
    )
    for each, health in judged:
        verdicts.add_metric([each.unit, each.loop.name, health.verdict], 1)
    yield verdicts
    ranked = ranking(gateway.monitor, gateway.store)
    ratios = ((each.watched, each.comparison.error_ratio) for each in ranked if each.comparison)
    yield _gauge("error_ratio", "Mean absolute error now, over that before the last accepted change.", ratios)


def _hand_changes(gateway: Gateway) -> Iterator[Metric]:
    meaning = "Changes of settings that were made at the controller, and not by this gateway."
    counter = CounterMetricFamily("tunegate_loop_hand_changes", meaning, labels=["unit", "loop"])
    for each in gateway.monitor.loops:
        counter.add_metric([each.unit, each.loop.name], gateway.monitor.history.hand_changes[each.unit, each.index])
    yield counter


def _advice(gateway: Gateway) -> Iterator[Metric]:
    status = GaugeMetricFamily("tunegate_advice", "1 for the status of the unit's advice.", labels=["unit", "status"])
    meaning = "Predicted cost of the suggested settings, over that of the running ones."
    cost = GaugeMetricFamily("tunegate_advice_cost_ratio", meaning, labels=["unit"])
    for unit, adviser in gateway.monitor.advisers.items():
        advice = adviser.advice
        status.add_metric([unit, advice.status], 1)
        if advice.settings and advice.prediction and advice.prediction.cost:
            cost.add_metric([unit], advice.prediction.cost.value)
    yield from (status, cost)
