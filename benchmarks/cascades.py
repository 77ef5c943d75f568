"""Rehearses `guided` on seeded temperature-over-flow cascades, and scores each session on the true plant."""

import argparse
import math
import pathlib
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from benchmarks.everyday import verdict
from benchmarks.everyday.best import best_pi, reference_pi
from benchmarks.everyday.cases import LARGEST_LOAD, SETTLED, STEP, element_table, loop_table, running_pi
from benchmarks.everyday.families import LISTED
from benchmarks.everyday.plant import PI
from benchmarks.everyday.response import ClosedLoop
from benchmarks.everyday.true_cascade import CascadePlant, TrueCascade
from benchmarks.sessions import on_two_cores, rehearsed
from gateway.site.loading import parse_site

STARTS = (
    ("sluggish", "sluggish"),
    ("sluggish", "ringing"),
    ("ringing", "sluggish"),
    ("good", "sluggish"),
    ("sluggish", "good"),
)
"""Of the outer loop and of the inner one."""
WANDERS = (0.15, 0.3)
"""Each PV's standard deviation from its own load, as a share of the step."""
MOST_RUNNING_MS = 4.5


@dataclass(frozen=True)
class Case:
    loop: TrueCascade
    running: PI
    site_file: dict[str, Any]


@dataclass(frozen=True)
class Score:
    """Arrays have the outer loop first."""

    line: str
    good: bool
    signable: bool
    sound: bool
    """Whether no trial had an Ms above 3, or higher than it was."""
    held: float
    """Seconds from the inner loop's first test to the outer loop's."""
    holds: float


def case_of(seed: int) -> Case:
    rng, starts, wander = np.random.default_rng([14, seed]), STARTS[seed % len(STARTS)], WANDERS[seed % len(WANDERS)]
    while True:
        alone = [ClosedLoop(LISTED[family](rng)) for family in ("temperature", "flow")]
        own = [running_pi(rng, each, reference_pi(each), start) for each, start in zip(alone, starts, strict=True)]
        if all(own):
            paths = tuple(replace(each.plant.paths[0], pv=i, op=i) for i, each in enumerate(alone))
            loop = TrueCascade(CascadePlant(paths, alone[1].plant.scan, tuple(each.plant.noise[0] for each in alone)))
            running = PI(*np.concatenate(own, axis=1))
            if loop.figures(running).ms.max() <= MOST_RUNNING_MS:
                break
    hold = 10.0 * math.ceil(loop.settling_time(running, SETTLED) / 10)
    variances = [each.wander(pi, hold / 2).item() for each, pi in zip(alone, own, strict=True)]
    loads = np.minimum(wander * STEP / np.sqrt(variances), LARGEST_LOAD)
    return Case(loop, running, site_file(loop.plant, running, hold, loads.tolist(), seed))


def site_file(plant: CascadePlant, running: PI, hold: float, loads: list[float], seed: int) -> dict[str, Any]:
    """Six tags a loop, and the inner loop's hold left to its default."""
    simulator = {
        "plant": "linear",
        "seed": seed,
        "pv": [50.0, 50.0],
        "op": [50.0, 50.0],
        "noise": list(plant.noise),
        "kp": running.kp.tolist(),
        "ki": running.ki.tolist(),
        "disturbance": loads,
        "tags": {name: f"ns=2;s={name}" for name in ("step", "identity")},
        "disturbance_time": hold / 2,
        "element": [element_table(path) for path in plant.paths],
    }
    loops = [loop_table(0) | {"feeds": "loop1"}, loop_table(1) | {"form": {"cascade": 2}, "pv_limits": [0.0, 100.0]}]
    unit = {"name": "unit", "connection": "plc", "sample": plant.scan, "hold": hold, "simulator": simulator}
    return {
        "version": 1,
        "name": "cascade",
        "time_unit": "s",
        "connection": {"plc": {"protocol": "opcua", "url": "opc.tcp://127.0.0.1:24999", "insecure": True}},
        "unit": [unit | {"loop": loops}],
    }


def score(loop: TrueCascade, running: PI, result: dict[str, Any], label: str = "") -> Score:
    """Good means that each loop is, against its own errors under the best pair of controllers."""
    before, after, best = map(loop.figures, (running, PI.from_result(result["proposal"]), best_pi(loop, running)))
    ratios = verdict.error_ratios(after, before).mean(axis=0)
    to_best = ratios / verdict.error_ratios(best, before).mean(axis=0)
    objections, trials = verdict.objections(after, before), result["trials"]
    good = verdict.is_good(after, before, best) and to_best.max() <= verdict.NEAR_BEST
    sound = all(verdict.is_sound(loop.figures(PI.from_result(each["settings"])), before) for each in trials)
    firsts = [each["samples"][0] for each in trials if each["purpose"] == "baseline" and each.get("samples")]
    held = np.ptp(firsts or [0]) * loop.plant.scan
    figures = {"Ms was": before.ms, "is": after.ms, "error ratio": ratios, "to best": to_best}
    words = [f"{name} {'/'.join(f'{value:.2f}' for value in pair)}" for name, pair in figures.items()]
    words += [f"held {held:.0f} s", "good" if good else "NOT GOOD", *objections, result["reason"] or ""]
    line = f"{label} {result['outcome']}: {', '.join(filter(None, words))}"
    return Score(
        line, bool(good), not objections, sound, held, result["plant_time"] / loop.settling_time(running, SETTLED)
    )


def run_session(seed: int) -> Score:
    case = case_of(seed)
    result = rehearsed(parse_site(case.site_file, pathlib.Path(f"cascade-{seed}.toml")), seed=seed)
    return score(case.loop, case.running, result, f"{seed:3} {' over '.join(STARTS[seed % len(STARTS)]):22}")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.cascades", description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=20)
    arguments, scores = parser.parse_args(), []
    for each in on_two_cores(run_session, range(arguments.first, arguments.first + arguments.count)):
        scores.append(each)
        print(each.line, flush=True)
    counts = (f"{sum(getattr(each, key) for each in scores)} {key}" for key in ("good", "signable", "sound"))
    held, holds = np.median([(each.held, each.holds) for each in scores], axis=0)
    print(f"Of {len(scores)}: {', '.join(counts)}. Medians: held {held:.0f} s, of {holds:.1f} holds.")


if __name__ == "__main__":
    main()
