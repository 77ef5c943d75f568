"""Each unit's latest session as Prometheus metrics."""

from collections.abc import Iterator
from datetime import datetime

from prometheus_client.core import GaugeMetricFamily, Metric

from gateway.engine.documents import Progress
from gateway.engine.service import Gateway
from gateway.engine.states import State
from gateway.store.summaries import Summary, latest_sessions, waiting_since
from gateway.tables import SECONDS

GAUGES = {
    "id": "The id of the unit's latest session.",
    "experiments": "Experiments that it has begun, a test for identification included.",
    "plant_time_used_seconds": "Plant time that it has used.",
    "plant_time_left_seconds": "Plant time that it may still need; 0 unless it is running.",
    "latest_cost_ratio": "The cost of its latest whole experiment; the old settings, under the same moves, are 1.",
    "best_cost_ratio": "The lowest of those costs. It includes luck, and need not be the proposal's.",
}


def session_metrics(gateway: Gateway) -> Iterator[Metric]:
    database = gateway.store.database
    latest = latest_sessions(database, [job.journal.id for job in gateway.jobs.values()])
    gauges = {
        name: GaugeMetricFamily(f"tunegate_session_{name}", description, labels=["unit"])
        for name, description in GAUGES.items()
    }
    states = GaugeMetricFamily(
        "tunegate_session_state", "1 for the state of the unit's latest session.", labels=["unit", "state"]
    )
    for unit, summary in latest.items():
        if unit not in gateway.units:
            continue
        # Looking a plan up is what makes it expire.
        now = gateway.record(summary.id).state if summary.state == State.PLANNED else summary.state
        for state in State:
            states.add_metric([unit, state], state == now)
        for name, value in _values(gateway, unit, summary).items():
            gauges[name].add_metric([unit], value)
    waiting = GaugeMetricFamily(
        "tunegate_waiting_since_timestamp_seconds",
        "Since when a plan or a proposal has waited for a decision. Absent while none does.",
        labels=["unit"],
    )
    for unit, since in waiting_since(database, State.PLANNED, State.PROPOSED).items():
        if unit in gateway.units:
            waiting.add_metric([unit], datetime.fromisoformat(since).timestamp())
    yield from (states, *gauges.values(), waiting)


def _values(gateway: Gateway, unit: str, summary: Summary) -> dict[str, float]:
    progress = gateway.jobs[unit].progress() if unit in gateway.jobs else Progress(phase="", alarm=None)
    seconds = SECONDS[summary.time_unit]
    values = {
        "id": summary.id,
        "experiments": summary.experiments,
        "plant_time_used_seconds": seconds * (progress.plant_time or summary.plant_time),
        "plant_time_left_seconds": seconds * (progress.time_left or 0) if summary.state == State.RUNNING else 0,
    }
    if summary.costs:
        values |= {"latest_cost_ratio": summary.costs[-1], "best_cost_ratio": min(summary.costs)}
    return values
