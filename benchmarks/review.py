"""Whether an engineer would sign a session's proposal, judged on the true plant linearised at rest."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from benchmarks.everyday import verdict
from benchmarks.everyday.response import Figures
from benchmarks.linearised import Linearised
from gateway.site.schema import Site
from gateway.tuning.model import Model
from gateway.tuning.settings import Settings
from plants_sim.plants import evaporator

HORIZON = 30
"""Holds."""


@dataclass(frozen=True)
class Review:
    before: Figures
    after: Figures
    proposed: bool
    trial_ms: float
    """The highest of any loop in any trial, the baseline included."""
    trips: int

    @property
    def objections(self) -> list[str]:
        return verdict.objections(self.after, self.before)


def linearised(site: Site, model: Model) -> Linearised:
    """With the site's own steps. A loop with no load input gets a load of 1% of its output's range."""
    unit = site.units[0]
    steps = [(loop.setpoint_step or 0.0, loop.load_step or loop.op_width / 100) for loop in unit.loops]
    own_noise = evaporator.NOISE if unit.simulator.plant == "evaporator" else [0.0] * len(unit.loops)
    noise, widths = np.array(unit.simulator.noise or own_noise), np.array([loop.op_width for loop in unit.loops])
    return Linearised(model, unit.scan_time, HORIZON * unit.hold, np.array(steps).T, noise, widths)


def review(site: Site, model: Model, result: dict[str, Any]) -> Review:
    plant, trials = linearised(site, model), result["trials"]
    every = [result["baseline"], result["proposal"], *(trial["settings"] for trial in trials)]
    before, after, *tried = (plant.figures(Settings.from_json(each)) for each in every)
    trial_ms = max(each.ms.max() for each in (before, *tried))
    trips = sum(bool(trial["tripped"]) for trial in trials)
    return Review(before, after, result["outcome"] in ("proposed", "applied"), float(trial_ms), trips)


def summary(site: Site, reviews: Sequence[Review]) -> Iterator[str]:
    """Lines of text: the counts, and then each loop's medians with the worst session in brackets."""
    proposals = [each for each in reviews if each.proposed]
    broken = sorted({limit for each in proposals for limit in each.objections})
    yield (
        f"  {len(proposals)} of {len(reviews)} sessions proposed, {sum(not each.objections for each in proposals)} "
        f"signable{''.join(f'; {limit} limit broken' for limit in broken)}; "
        f"{sum(each.trips for each in reviews)} trips; highest Ms of any trial {max(r.trial_ms for r in reviews):.2f}"
    )
    yield f"  {'loop':12} Ms before  Ms after     setpoint ×   load ×       noise % after  before"
    values = np.array([[r.after.ms, *verdict.error_ratios(r.after, r.before), r.after.noise] for r in reviews])
    before = reviews[0].before
    for i, loop in enumerate(site.units[0].loops):
        cells = "  ".join(f"{np.median(column):.2f} ({column.max():.2f})" for column in values[:, :, i].T)
        yield f"  {loop.name:12} {before.ms[i]:9.2f}  {cells} {before.noise[i]:9.2f}"
