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

MEASURES = ("Verdict", "Mean error", "Valve travel")


def choose_unit(client: Client, site: Site) -> str:
    """That of the worst loop that tuning can help, or else the first."""
    ranked = _watch(client, site)
    shown = table("Loop health, worst first", "Unit", "Loop", *MEASURES)
    for each in ranked:
        shown.add_row(each["unit"], each["loop"], *_measures(each["health"], each, site))
    err.print(shown)
    if worst := worst_tunable(ranked):
        err.print(f"The worst loop that tuning can help is {worst['loop']}.\n")
        return str(worst["unit"])
    first = next(unit.name for unit in site.units if unit.simulator)
    err.print(f"No loop seems to need tuning, so the demo takes the first unit, {first}.\n")
    return first


def show_effect(client: Client, site: Site, unit: str) -> None:
    """After an accept."""
    shown = table("Loop health after the change", "Loop", "", *MEASURES)
    for each in _watch(client, site, unit=unit):
        before = each["comparison"] and each["comparison"]["before"]
        shown.add_row(each["loop"], "before", *_measures(before, each, site))
        shown.add_row("", "now", *_measures(each["health"], each, site))
    err.print(shown)


def _watch(client: Client, site: Site, **query: str) -> list[dict[str, Any]]:
    wait = watch_time(site)
    err.print(f"Watching for {span(wait, site.time_unit)}; follow it at {client.url}/health", soft_wrap=True)
    time.sleep(wait * SECONDS[site.time_unit])
    return list(client.call("GET", f"/health?{urlencode(query | {'limit': 1000})}")["loops"])


def _measures(health: dict[str, Any] | None, loop: dict[str, Any], site: Site) -> tuple[str, ...]:
    if not health:
        return ("not judged",)
    error = amount(health["mean_abs_error"], loop["pv_unit"], digits=2)
    return health["verdict"], error, amount(health["travel_rate"], f"{loop['op_unit']} per {site.time_unit}", digits=2)
