"""Stiction verdicts on labelled plant records, with whole valves left out; and the weights that the monitor uses.

python -m benchmarks.health_plant FOLDER

A record is sticky if its folder is `sticky` or its name begins with `stiction`. Names give only that label and the
valve; the detector sees only the signals.
"""

import argparse
import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit

from benchmarks.health_classes import SAMPLES, record
from gateway.app.record_health import EvenSignals, LoopReader, records_in
from gateway.tuning.arrays import Floats
from gateway.tuning.health.assessment import VERDICTS, Health
from gateway.tuning.health.stiction import WEIGHTS, Signs
from gateway.tuning.health.unconfigured import assess_unconfigured

SIMULATED = (
    ("steps", 750, range(400, 520)),
    ("cascade", 750, range(600, 720)),
    ("steady", 750, range(800, 920)),
    ("steady", SAMPLES, range(240)),
)
"""The setpoint, the samples and the seeds."""
SIMULATED_WEIGHT = 0.1
"""Beside 1 for a valve with one record."""
RIDGE = 0.003


@dataclass(frozen=True)
class Labelled:
    valve: str
    sticky: bool
    signals: EvenSignals

    def health(self, weights: tuple[float, ...] = WEIGHTS) -> Health:
        own = self.signals
        return assess_unconfigured(own.sp, own.pv, own.op, own.auto, step=own.step, weights=weights)[0]


def labelled_records(folder: Path) -> list[Labelled]:
    found, reader = [], LoopReader()
    for path in records_in(folder):
        tag = re.search(r"\d*[A-Z]+IC\d+", path.name)
        valve = tag.group() if tag else re.sub(r"-DB-\d+|-\d$", "", path.stem)
        signals = reader.signals(path, reader.loops(path)[0])
        found.append(Labelled(valve, path.parent.name == "sticky" or path.name.startswith("stiction"), signals))
    return found


def example(health: Health, sticky: bool, weight: float) -> Floats:
    """A row of the terms, the label and the weight. A record without signs has no weight."""
    signs = Signs(**health.stiction_signs) if health.stiction_signs else None
    return np.append((signs or Signs(0, 0, 0, 0)).terms(), [sticky, weight if signs else 0.0])


def simulated_examples() -> Floats:
    loops = (record(seed, setpoint, samples) for setpoint, samples, seeds in SIMULATED for seed in seeds)
    return np.array([example(loop.health(), loop.build == "sticky", SIMULATED_WEIGHT) for loop in loops])


def fitted_weights(examples: Floats) -> tuple[float, ...]:
    """Logistic regression in which no sign may speak against stiction."""
    terms, sticky, weight = examples[:, :-2], examples[:, -2], examples[:, -1]
    ridge = RIDGE * (np.arange(terms.shape[1]) > 0)

    def loss(weights: Floats) -> tuple[float, Floats]:
        odds = terms @ weights
        value = weight @ (np.logaddexp(0, odds) - sticky * odds) + ridge @ weights**2
        return value, terms.T @ (weight * (expit(odds) - sticky)) + 2 * ridge * weights

    bounds = [(0 if each else None, None) for each in ridge]
    return tuple(minimize(loss, np.zeros(len(ridge)), jac=True, bounds=bounds).x.round(1).tolist())


def report(title: str, records: list[Labelled], verdicts: list[str]) -> None:
    counts = Counter(zip((each.sticky for each in records), verdicts, strict=True))
    print(f"\n{title}\n{'labelled':12}" + "".join(f"{verdict:>12}" for verdict in VERDICTS))
    for sticky, label in ((True, "sticky"), (False, "not sticky")):
        print(f"{label:12}" + "".join(f"{counts[sticky, verdict]:12}" for verdict in VERDICTS))
    right = np.array([each.sticky == (verdict == "sticky") for each, verdict in zip(records, verdicts, strict=True)])
    valves = np.array([each.valve for each in records])
    by_valve = [right[valves == valve].mean() for valve in set(valves)]
    print(f"Right: {right.sum()} of {len(right)}; {np.mean(by_valve):.0%} as a mean of {len(by_valve)} valves.")
    print(f"Sticky, but called sluggish or healthy: {counts[True, 'sluggish'] + counts[True, 'healthy']}.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    records = labelled_records(parser.parse_args().folder)
    if not records:
        parser.error("the folder holds no records")
    repeats = Counter(each.valve for each in records)
    real = np.array([example(each.health(), each.sticky, repeats[each.valve] ** -0.5) for each in records])
    simulated, valves = simulated_examples(), np.array([each.valve for each in records])
    without = {valve: fitted_weights(np.vstack([real[valves != valve], simulated])) for valve in repeats}
    report("Each valve left out of the fit", records, [each.health(without[each.valve]).verdict for each in records])
    alone = fitted_weights(simulated)
    report("Weights from simulated loops alone", records, [each.health(alone).verdict for each in records])
    report("The weights in use", records, [each.health().verdict for each in records])
    print(f"\nWeights in use: {WEIGHTS}. Fitted to all: {fitted_weights(np.vstack([real, simulated]))}.")


if __name__ == "__main__":
    main()
