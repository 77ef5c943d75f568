"""Prometheus metrics, read from the gateway at each scrape. Labels take only names from the site file."""

from collections.abc import Iterator

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from gateway.engine.service import Gateway
from gateway.engine.states import State

COUNTED_EVENTS = {
    "write": ("tunegate_writes", "Writes sent to the controller, restores included."),
    "guard_tripped": ("tunegate_guard_trips", "Times that a guard stopped a trial or a session."),
    "approved": ("tunegate_sessions_started", "Sessions that an operator approved."),
}


class GatewayCollector(Collector):
    def __init__(self, gateway: Gateway) -> None:
        self._gateway = gateway

    def collect(self) -> Iterator[Metric]:
        gateway, audit = self._gateway, self._gateway.store.audit
        link = GaugeMetricFamily("tunegate_link_up", "1 while the connection works.", labels=["connection"])
        for name, channel in gateway.channels.items():
            link.add_metric([name], channel.problem is None)
        yield link
        yield GaugeMetricFamily("tunegate_audit_failing", "1 while the audit log cannot be written.", audit.failing)
        for event, (metric, description) in COUNTED_EVENTS.items():
            counter = CounterMetricFamily(metric, description, labels=["unit"])
            for unit in gateway.units:
                counter.add_metric([unit], audit.counts[unit, event])
            yield counter
        states = GaugeMetricFamily(
            "tunegate_session_state",
            "1 for the state of the unit's latest session.",
            labels=["unit", "state"],
        )
        alarms = GaugeMetricFamily("tunegate_restore_failing", "1 while a restore keeps failing.", labels=["unit"])
        for unit in gateway.units:
            latest = [gateway.record(each.id).state for each in gateway.store.sessions.find(unit=unit, limit=1)]
            for state in State:
                states.add_metric([unit, state], state in latest)
            alarms.add_metric([unit], unit in gateway.jobs and gateway.jobs[unit].alarm is not None)
        yield from (states, alarms)
