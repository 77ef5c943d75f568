"""Gain against experiments and plant time, true margins, and whether the proposal is signable, for four searches.

python -m benchmarks.tuning [SITE_OR_CASE] [--seeds N] [--methods NAME ...] [--style NAME]

The two peers search five times the running gains either way. They run on the bare simulator with no guards, and
are charged one hold of settling for each experiment.
"""

import argparse
import resource
import time
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.review import review, summary
from benchmarks.sessions import Score, on_two_cores, rehearsed, score
from benchmarks.truth import TrueCost, true_model
from gateway.engine.planning.ranges import limits_of
from gateway.engine.planning.task import experiment_of
from gateway.site.cases import load_site_or_case
from gateway.site.schema import Site
from gateway.tuning.aim import STYLES
from gateway.tuning.robust.margins import disk_margin
from gateway.tuning.settings import Settings

PEER_TRIALS = 20
PEER_REACH = 5.0


def peer(site: Site, name: str, seed: int) -> Score:
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    unit, simulator = site.units[0], site.units[0].simulator
    running = Settings.of(simulator.kp, simulator.ki, simulator.dt or unit.scan_time)
    limits, true_cost, tried = limits_of(unit, running), TrueCost(site, running), [running]

    def objective(trial: optuna.Trial) -> float:
        values = [
            running[each] * trial.suggest_float(str(each), 1 / PEER_REACH, PEER_REACH, log=True)
            if each.name in ("kp", "ki")
            else trial.suggest_float(str(each), limits.low[each], limits.high[each])
            for each in limits.free_parameters()
        ]
        tried.append(limits.clip(running.with_values(zip(limits.free_parameters(), values, strict=True))))
        return float(np.log(true_cost(tried[-1], seed * 1000 + len(tried))))

    started = time.process_time()
    sampler = optuna.samplers.GPSampler(seed=seed) if name == "optuna" else optuna.samplers.RandomSampler(seed)
    study = optuna.create_study(sampler=sampler)
    study.optimize(objective, PEER_TRIALS)
    best = study.best_trial.number + 1 if study.best_value < 0 else 0
    margins = [disk_margin(true_model(site), each) for each in tried]
    plant_time = len(tried) * (experiment_of(unit).duration + unit.hold)
    seconds = time.process_time() - started
    result = {"outcome": "proposed", "baseline": running.to_json(), "proposal": tried[best].to_json()}
    trials = [{"settings": each.to_json(), "tripped": None} for each in tried]
    judged = review(site, true_model(site), result | {"trials": trials})
    return Score(
        "proposed", 1 - true_cost(tried[best]), len(tried), plant_time, margins, margins[best], seconds, judged
    )


def run(site: Site, method: str, style: str | None, seed: int) -> Score:
    if method in ("optuna", "random"):
        return peer(site, method, seed)
    if method == "bo":
        unhurried = site.units[0].tuning.model_copy(update={"max_time": None, "budget": PEER_TRIALS + 2})
        site = site.model_copy(update={"units": (site.units[0].model_copy(update={"tuning": unhurried}),)})
    return score(site, method=method, style=style, seed=seed)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", nargs="?", type=Path, default=Path("evaporator"))
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--methods", nargs="+", default=["guided", "bo", "optuna", "random"])
    parser.add_argument("--style", choices=STYLES, help="the site's own by default")
    arguments = parser.parse_args()
    site = load_site_or_case(arguments.file)
    print(f"{site.name}, {arguments.seeds} seeds, times in {site.time_unit}: medians (worst seed)")
    print("method   cost fall      experiments  plant time      worst α  α < 0.25  proposal α   CPU s")
    for method in arguments.methods:
        scores = list(on_two_cores(partial(run, site, method, arguments.style), range(arguments.seeds)))
        fall, runs, plant_time, proposed, seconds = np.array(
            [(s.fall, s.experiments, s.plant_time, s.proposal_margin, s.seconds) for s in scores]
        ).T
        margins = np.concatenate([each.margins[1:] for each in scores])
        print(
            f"{method:8} {np.median(fall):5.1%} ({fall.min():5.1%})  {np.median(runs):4.1f} ({runs.max():2.0f})    "
            f"{np.median(plant_time):6.0f} ({plant_time.max():6.0f}) "
            f"{margins.min():6.2f} {np.mean(margins < 0.25):9.0%}"
            f"{np.median(proposed):7.2f} ({proposed.min():.2f}) {np.median(seconds):5.0f}"
        )
        print(*summary(site, [each.review for each in scores]), sep="\n", flush=True)
    rehearsed(site)
    print(f"Peak memory of one rehearsal: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f} MB")


if __name__ == "__main__":
    main()
