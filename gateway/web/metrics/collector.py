"""Prometheus metrics, read from the gateway at each scrape. Labels take only names from the site file."""

import asyncio
from collections.abc import Iterator
from importlib.metadata import version

from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, InfoMetricFamily, Metric
from prometheus_client.registry import Collector

from gateway.engine.service import Gateway
from gateway.logs import DAEMON_LOG
from gateway.web.metrics.loops import loop_metrics
from gateway.web.metrics.sessions import session_metrics

BREATH = 0.003
"""Seconds: enough for a read to be answered."""
COUNTED_EVENTS = {
    "write": ("tunegate_writes", "Writes sent to the controller, restores included."),
    "guard_tripped": ("tunegate_guard_trips", "Times that a guard stopped a trial or a session."),
    "approved": ("tunegate_sessions_started", "Sessions that an operator approved."),
}


class GatewayCollector(Collector):
    def __init__(self, gateway: Gateway) -> None:
        self._gateway, self._version = gateway, version("tunegate")

    def collect(self) -> Iterator[Metric]:
        gateway, audit = self._gateway, self._gateway.store.audit
        yield InfoMetricFamily("tunegate_build", "The running version.", {"version": self._version})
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
        yield GaugeMetricFamily(
            "tunegate_log_failing", "1 while log lines are lost or held up.", bool(DAEMON_LOG.problem)
        )
        yield CounterMetricFamily("tunegate_log_lost_lines", "Log lines that were never written.", DAEMON_LOG.lost)
        meaning = "1 while a restore keeps failing, or what it left waits for an operator."
        alarms, alarmed = (
            GaugeMetricFamily("tunegate_restore_failing", meaning, labels=["unit"]),
            {each.unit for each in gateway.alarms()},
        )
        for unit in {**gateway.units, **dict.fromkeys(alarmed)}:
            alarms.add_metric([unit], unit in alarmed)
        yield alarms
        yield from session_metrics(gateway)
        yield from loop_metrics(gateway)


class _Collected(Collector):
    def __init__(self, families: list[Metric]) -> None:
        self._families = families

    def collect(self) -> list[Metric]:
        return self._families


async def exposition(registry: Collector, site: str) -> bytes:
    """One family at a time, since the text for a large site would otherwise hold up a session's samples."""
    parts = []
    for family in registry.collect():
        # Many gateways share one Prometheus, and their units may have the same names.
        for sample in family.samples:
            sample.labels["site"] = site
        parts.append(generate_latest(_Collected([family])))
        await asyncio.sleep(BREATH)
    return b"".join(parts)
