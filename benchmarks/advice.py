"""The monitor's advice on badly tuned everyday loops, after a simulated week of operators' setpoint changes.

python -m benchmarks.advice
"""

import argparse
import asyncio
import itertools
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.everyday import verdict
from benchmarks.everyday.cases import SETS, STEP, Case, case_of
from benchmarks.everyday.plant import PI
from gateway.app.log_setup import configure_logging
from gateway.app.simulation.site import SimulatedSite
from gateway.engine.running.workers import InlineWorker
from gateway.engine.service import Gateway
from gateway.methods.observe.advice import Advice
from gateway.site.loading import parse_site
from gateway.store.store import Store

DAY, MOVES_A_DAY = 86400.0, 3
LONGEST_CALM = 4.0
"""Holds. A longer time between two changes is cut to this, since the monitor keeps none of it."""
SIZES = (0.5, 1.5)
"""Of the site's setpoint step."""


class Score(NamedTuple):
    day: int
    status: str
    good: bool
    objections: list[str]
    text: str


def score(case: Case, day: int, advice: Advice) -> Score:
    if not advice.settings:
        return Score(day, advice.status, False, [], advice.words[:70])
    before, best = case.loop.figures(case.running), case.loop.figures(case.best)
    after = case.loop.figures(PI.from_result(advice.settings.to_json()))
    text = f"Ms {before.ms.max():.2f} to {after.ms.max():.2f}, {verdict.ratio_to_best(after, before, best):.2f} x best"
    return Score(day, advice.status, verdict.is_good(after, before, best), verdict.objections(after, before), text)


async def week(case: Case, days: list[int]) -> tuple[list[Score], int]:
    """The advice at the end of each of these days, and how many writes the controller saw."""
    data, scan = case.site_file(), case.loop.plant.scan
    data["unit"][0]["simulator"]["paced"] = False
    # The default period, or the controller's scan where reading faster would only repeat values.
    scans = max(round(1.0 / scan), 1)
    data["monitor"] = {"period": scans * scan}
    site = parse_site(data, Path("everyday.toml"))
    plant, rng = SimulatedSite(site), np.random.default_rng(case.seed)
    plant.inject("unit", "read_only")
    gateway = Gateway(site, Store(None), {"plc": plant.port()}, InlineWorker)
    monitor, scores = gateway.monitor, []

    def sample(after: int) -> None:
        plant.advance("unit", after)
        for each in monitor.loops:
            each.take([plant.read(signal) for signal in each.signals], held=False)

    def run(seconds: float) -> None:
        for _ in range(round(seconds / scans / scan)):
            sample(scans)

    for day in range(1, max(days) + 1):
        gaps = np.diff([0.0, *np.sort(rng.uniform(0, DAY, MOVES_A_DAY * len(monitor.loops))), DAY])
        for gap in gaps[:-1]:
            run(min(gap, LONGEST_CALM * case.hold))
            # Operators do not wait for the monitor to take a sample.
            late = int(rng.integers(scans))
            plant.advance("unit", late)
            signal = monitor.loops[rng.integers(len(monitor.loops))].signals[0]
            now, size = plant.read(signal), STEP * rng.uniform(*SIZES)
            plant.write(signal, now + size * (np.sign(50 - now) or 1.0))
            sample(scans - late)
        run(min(gaps[-1], LONGEST_CALM * case.hold))
        if day in days:
            await monitor.learn()
            for each in monitor.loops:
                each.assess()
            scores.append(score(case, day, monitor.advisers["unit"].advice))
    return scores, len(plant.writes)


def run_week(batch: str, days: list[int], seed: int) -> tuple[Case, list[Score], int, float]:
    case, started = case_of(batch, seed), time.process_time()
    return case, *asyncio.run(week(case, days)), time.process_time() - started


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.advice", description=__doc__)
    parser.add_argument("--set", choices=SETS, default="listed")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=40)
    parser.add_argument("--days", type=int, nargs="+", default=[7], help="after which days the advice is scored")
    parser.add_argument("--workers", type=int, default=2)
    asked = parser.parse_args()
    configure_logging("error")
    bad = (seed for seed in itertools.count(asked.first) if SETS[asked.set].labels(seed)[1] != "good")
    counts, writes = {day: Counter[str]() for day in asked.days}, 0
    with ProcessPoolExecutor(asked.workers, initializer=threadpool_limits, initargs=(1,)) as pool:
        for case, scores, seen, cpu in pool.map(
            partial(run_week, asked.set, asked.days), itertools.islice(bad, asked.count)
        ):
            writes += seen
            for each in scores:
                rating = "UNSIGNABLE" if each.objections else "good" if each.good else each.status
                counts[each.day].update([rating, *[f"good in {case.condition}"] * each.good])
                labels = f"{case.seed:3} {case.family:12} {case.start:9}{case.condition:9}"
                print(f"{labels} day {each.day} {cpu:3.0f} s  {rating:10} {each.text}", *each.objections, flush=True)
    for day, found in counts.items():
        print(f"Day {day}, of {asked.count}: {dict(sorted(found.items()))}; unsignable {found['UNSIGNABLE']}")
    print(f"Writes seen by the controllers: {writes}")


if __name__ == "__main__":
    main()
