"""What the demo does before and after its session on a site of free-running loops."""

import time
from typing import Any
from urllib.parse import urlencode

from gateway.app.demo.survey import watch_time, worst_tunable
from gateway.cli.client import Client
from gateway.cli.common import err, table
from gateway.site.schema import Site
from gateway.tables import SECONDS
from gateway.web.wording.terms import amount, span


def choose_unit(client: Client, site: Site) -> str:
    """That of the worst loop that tuning can help, or else the first."""
    units = [unit.name for unit in site.units if unit.simulator]
    ranked = _watch(client, site, units)
    shown = table("Loop health, worst first", "Unit", "Loop", "Verdict", "Mean error")
    for each in ranked:
        shown.add_row(each["unit"], each["loop"], *_summary(each["health"], each["pv_unit"]))
    err.print(shown)
    if worst := worst_tunable(ranked):
        err.print(f"The worst loop that tuning can help is {worst['loop']}.\n")
        return str(worst["unit"])
    err.print(f"No loop seems to need tuning, so the demo takes the first unit, {units[0]}.\n")
    return units[0]


def show_effect(client: Client, site: Site, unit: str) -> None:
    """After an accept."""
    shown = table("Loop health after the change", "Loop", "Verdict before", "Mean error", "Verdict now", "Mean error")
    for each in _watch(client, site, [unit], unit=unit):
        before = each["comparison"] and each["comparison"]["before"]
        shown.add_row(each["loop"], *_summary(before, each["pv_unit"]), *_summary(each["health"], each["pv_unit"]))
    err.print(shown)


def _watch(client: Client, site: Site, units: list[str], **query: str) -> list[dict[str, Any]]:
    wait = watch_time(site, units)
    err.print(f"Watching for {span(wait, site.time_unit)}; follow it at {client.url}/health", soft_wrap=True)
    time.sleep(wait * SECONDS[site.time_unit])
    return list(client.call("GET", f"/health?{urlencode(query | {'limit': 1000})}")["loops"])


def _summary(health: dict[str, Any] | None, pv_unit: str) -> tuple[str, str]:
    return (health["verdict"], amount(health["mean_abs_error"], pv_unit, digits=2)) if health else ("not judged", "")
