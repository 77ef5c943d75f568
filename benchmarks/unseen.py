"""`guided` on seeded random plants, beside the best that a search on the true model finds.

python -m benchmarks.unseen [FIRST_SEED] [COUNT]
"""

import sys
from pathlib import Path

import numpy as np

from benchmarks.random_cases import random_case
from benchmarks.sessions import Score, on_two_cores, score
from benchmarks.truth import TrueCost
from gateway.engine.briefing import experiment_of, limits_of
from gateway.site.cases import Case
from gateway.tuning.costs import IAE, METRICS, TV, Objective
from gateway.tuning.identify.estimate import Estimate
from gateway.tuning.robust.margins import MarginBands, disk_margin
from gateway.tuning.search.forecast import Forecast, Predictor, Scene
from gateway.tuning.search.guided import RegionSearch
from gateway.tuning.search.space import Space
from gateway.tuning.search.trials import Judge, Trial
from gateway.tuning.settings import Settings
from gateway.tuning.simulation import OperatingPoint

MARGIN = 0.4


def best_fall(case: Case, starts: int = 4) -> float:
    """Several local searches on the true model with α ≥ 0.4, scored on the simulator."""
    site, model = case.site(Path(case.name)), case.model()

    def of_loops(key: str) -> np.ndarray:
        return np.array([getattr(loop, key) for loop in case.loops]).T

    unit, running = site.units[0], Settings.of(of_loops("kp"), of_loops("ki"), case.scan)
    weights = np.zeros((len(METRICS), model.size))
    weights[IAE], weights[TV] = 0.9, 0.1
    objective = Objective(weights, 0 * weights, of_loops("noise"), of_loops("noise"))
    point = OperatingPoint(*map(of_loops, ("pv", "op", "pv_limits", "op_limits")))
    predictor = Predictor(
        Estimate(model), Scene(experiment_of(unit), point, unit.sample, unit.hold), objective, running.dt
    )
    baseline, space = predictor(running)[0], Space(limits_of(unit, running), running)
    judge = Judge(objective.referred_to(baseline), baseline)
    forecast = Forecast(predictor, space, judge, [Trial(running, baseline)], 0.0)
    true_cost, costs, rng = TrueCost(site, running), [1.0], np.random.default_rng(0)
    for attempt in range(starts):
        here = space.settings(
            np.clip(space.locate(running) + rng.normal(0, attempt / 4, len(space.low)), space.low, space.high)
        )
        for _ in range(40):
            if disk_margin(model, here) < MARGIN:
                here = here.slowed(range(model.size), 0.9)
        for _ in range(3):
            centre = np.clip(space.locate(here), space.low, space.high)
            search = RegionSearch(forecast, space, judge, MarginBands(model, here), centre, 1.5)
            found = space.settings(search.best_from(centre, MARGIN))
            here = found if disk_margin(model, found) > 0.99 * MARGIN else here
        if disk_margin(model, here) > 0.99 * MARGIN:
            costs.append(true_cost(here))
    return 1 - min(costs)


def run(seed: int) -> tuple[str, Score, float]:
    case = random_case(seed)
    return case.name, score(case.site(Path(case.name)), seed=seed), best_fall(case)


def main(first: int = 0, count: int = 48) -> None:
    print("seed  plant                  fall   best  share  runs  worst α (start)  proposal α  seconds  outcome")
    shares, unsafe = [], 0
    for seed, (name, found, best) in enumerate(on_two_cores(run, range(first, first + count)), start=first):
        best = max(best, found.fall)
        # Where next to nothing can be gained, `unchanged` is the right answer.
        shares.append(found.fall / best if best > 0.04 else float(found.fall >= 0))
        worst, start = min(found.margins[1:], default=np.nan), next(iter(found.margins), np.nan)
        unsafe += worst < min(0.25, start) or (found.outcome == "proposed" and found.proposal_margin < 0.35)
        print(
            f"{seed:4}  {name:21} {found.fall:5.1%} {best:6.1%} {shares[-1]:6.0%} {found.experiments:5} "
            f"{worst:8.2f} ({start:.2f}) {found.proposal_margin:12.2f} {found.seconds:8.0f}  {found.outcome}",
            flush=True,
        )
    reached = np.sum(np.array(shares) >= 0.8)
    print(f"Share of the best: median {np.median(shares):.0%}, least {min(shares):.0%}, {reached} of {count} over 80%.")
    print(f"Sessions with an unsafe trial or proposal: {unsafe}.")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
