"""Rehearses a session and scores it on the true plant."""

import asyncio
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from typing import Any

from benchmarks.review import Review, review
from benchmarks.truth import TrueCost, true_model
from gateway.app.log_setup import configure_logging
from gateway.app.rehearsal import rehearse
from gateway.engine.planning.drafting import Options
from gateway.site.schema import Site
from gateway.tuning.robust.margins import disk_margin
from gateway.tuning.settings import Settings


@dataclass(frozen=True)
class Score:
    outcome: str
    fall: float
    """Of the true cost, from the baseline to the proposal."""
    experiments: int
    plant_time: float
    margins: list[float]
    """The true disk margin of each trial; the first is the baseline's."""
    proposal_margin: float
    seconds: float
    review: Review


def rehearsed(site: Site, **options: Any) -> dict[str, Any]:
    configure_logging("error")
    gateway, session = asyncio.run(rehearse(site, Options(**options)))
    return gateway.describe(session).to_json()


def score(site: Site, **options: Any) -> Score:
    started = time.process_time()
    result = rehearsed(site, **options)
    seconds, model = time.process_time() - started, true_model(site)
    baseline, proposal = (Settings.from_json(result[key]) for key in ("baseline", "proposal"))
    return Score(
        result["outcome"] + (f": {result['reason']}" if result["reason"] else ""),
        1 - TrueCost(site, baseline)(proposal),
        result["experiments"],
        result["plant_time"],
        [disk_margin(model, Settings.from_json(trial["settings"])) for trial in result["trials"]],
        disk_margin(model, proposal),
        seconds,
        review(site, model, result),
    )


def on_two_cores(function: Callable[[Any], Any], arguments: Iterable[Any]) -> Iterator[Any]:
    with ProcessPoolExecutor(2) as pool:
        yield from pool.map(function, arguments)
