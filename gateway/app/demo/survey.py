"""The demo's round on a free-running site: how long to watch, and which loop to tune."""

from collections.abc import Iterable, Mapping
from typing import Any

from gateway.site.schema import Site
from gateway.tuning.health.assessment import DOUBTFUL_ABOVE

WATCHED_HOLDS = 12
"""The monitor gives its first verdict after five, but early ones are often `unknown`."""


def has_round(site: Site) -> bool:
    """Whether there are units to choose from, and the monitor can judge them."""
    simulated = [unit for unit in site.units if unit.simulator]
    return len(simulated) > 1 and not any(unit.paced for unit in simulated)


def watch_time(site: Site) -> float:
    """In plant time, for every verdict to mean something."""
    return WATCHED_HOLDS * max(unit.hold for unit in site.units if unit.simulator)


def worst_tunable(ranked: Iterable[Mapping[str, Any]]) -> Mapping[str, Any] | None:
    """`ranked` is the API's list of loops. Tuning cures neither a valve nor a limit."""
    for each in ranked:
        health = each["health"]
        if health and health["verdict"] in ("sluggish", "oscillating") and (health["stiction"] or 0) <= DOUBTFUL_ABOVE:
            return each
    return None
