"""`guided` on the flotation bank, scored on a setpoint test and a disturbance test.

python -m benchmarks.flotation [SITE ...] [--seeds N | --nudges N]

Controllers run every 0.1 s with no noise; errors are in cm and time in s, summed over the cells. Test 1 lasts 600 s,
with +3 cm on cell 6 at 10 s and on each earlier cell 90 s later. Test 2 lasts 200 s, with the feed 20% down at 10 s
and 75 m³/h into cell 3 at 100 s. Q = 0.2·ISE + 0.8·ITAE.
"""

import argparse
import time
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks.review import Review, review, summary
from benchmarks.sessions import on_two_cores, rehearsed
from gateway.site.loading import load_site
from gateway.site.schema import Site
from gateway.tuning.arrays import Floats
from gateway.tuning.model import Model
from gateway.tuning.robust.certificate import certify
from gateway.tuning.robust.margins import disk_margin
from gateway.tuning.settings import Box, Settings
from plants_sim.plants import flotation
from plants_sim.plants.base import PlantSetup

STEP = 0.1
SITES = ("flotation", "flotation-mimo", "flotation-field")


class Indices(NamedTuple):
    iae: float
    ise: float
    itae: float
    q: float


class BankScore(NamedTuple):
    iae_falls: Floats
    """In tests 1 and 2."""
    q_falls: Floats
    experiments: int
    minutes: float
    worst_margin: float
    review: Review


def _bank(options: dict[str, Any] | None) -> flotation.FlotationBank:
    return flotation.FlotationBank(PlantSetup(6, STEP, "s", options or {}))


def _run(settings: Settings, test: int, options: dict[str, Any] | None, noise: float) -> Indices:
    bank, rng = _bank(options), np.random.default_rng(test)
    times = np.arange(1, round((600 if test == 1 else 200) / STEP) + 1) * STEP
    output, integral, errors = bank.rest_op.copy(), np.zeros(6), []
    for now in times:
        if test == 2:
            bank.inflows[[0, 2]] = flotation.FEED * (0.8 if now > 10 else 1), 75.0 * (now > 100)
        setpoints = bank.rest_pv + 0.03 * (test == 1) * (now >= 10 + 90 * np.arange(5, -1, -1))
        errors.append(setpoints - bank.advance(output, 1))
        seen = errors[-1] + rng.normal(0, noise, 6)
        held, increment = bank.rest_op + settings.kp @ seen + integral, settings.ki @ seen * STEP / 60
        integral += np.clip(increment, np.minimum(-held, 0), np.maximum(1 - held, 0))
        output = np.clip(bank.rest_op + settings.kp @ seen + integral, 0, 1)
    size = 100 * np.abs(errors)
    ise, itae = STEP * np.sum(size**2), STEP * times @ size.sum(axis=1)
    return Indices(STEP * size.sum(), ise, itae, 0.2 * ise + 0.8 * itae)


def flotation_tests(
    settings: Settings, options: dict[str, Any] | None = None, noise: float = 0.0
) -> tuple[Indices, Indices]:
    """The settings' times are in minutes. With noise, the indices are still those of the true levels."""
    return _run(settings, 1, options, noise), _run(settings, 2, options, noise)


def linear_bank(options: dict[str, Any] | None = None) -> Model:
    """Linearised at rest, in minutes."""
    bank = _bank(options)
    geometry, rest = (
        np.array([bank._capacities, bank._areas, bank.inflows]),
        np.concatenate([bank.rest_pv, bank.rest_op]),
    )

    def rates(point: Floats) -> Floats:
        return 60 * flotation._rates(point[:6], point[6:], geometry)

    a, b = np.hsplit(np.column_stack([(rates(rest + d) - rates(rest - d)) / 2e-6 for d in 1e-6 * np.eye(12)]), 2)
    if not bank._valve_lag:
        return Model.from_state_space(a, b, np.eye(6))
    valves = 60 / bank._valve_lag * np.eye(6)
    return Model.from_state_space(np.block([[a, b], [0 * a, -valves]]), np.vstack([0 * a, valves]), np.eye(6, 12))


def nudged(site: Site, nudge: int) -> Site:
    """Each cell's area differs in the last digit of a 32-bit number, and so does every level that the tuner reads."""
    unit = site.units[0]
    areas = np.array(unit.simulator.options.get("areas", [flotation.AREA] * 6))
    areas *= 1 + np.finfo(np.float32).eps * np.random.default_rng(nudge).uniform(-1, 1, 6)
    simulator = unit.simulator.model_copy(update={"options": unit.simulator.options | {"areas": areas.tolist()}})
    return site.model_copy(update={"units": (unit.model_copy(update={"simulator": simulator}),)})


def score_bank(site: Site, result: dict[str, Any]) -> BankScore:
    simulator = site.units[0].simulator
    noise, model = max(simulator.noise or [0.0]), linear_bank(simulator.options)
    before, after = (
        np.array(flotation_tests(Settings.from_json(result[key]), simulator.options, noise))
        for key in ("baseline", "proposal")
    )
    iae, _, _, q = (1 - after / before).T
    margin = min(disk_margin(model, Settings.from_json(each["settings"])) for each in result["trials"])
    return BankScore(iae, q, result["experiments"], result["plant_time"], margin, review(site, model, result))


def _session(site: Site, nudging: bool, number: int) -> BankScore:
    site = nudged(site, number) if nudging else site
    return score_bank(site, rehearsed(site, seed=0 if nudging else number))


def report(site: Site, scores: Sequence[BankScore]) -> None:
    print(f"{site.name}\n  IAE fall 1, 2    Q fall 1, 2  experiments  minutes  worst α")
    for each in scores:
        falls = " ".join(f"{fall:7.1%}" for fall in (*each.iae_falls, *each.q_falls))
        print(f"{falls} {each.experiments:11} {each.minutes:8.1f} {each.worst_margin:8.2f}")
    print(*summary(site, [each.review for each in scores]), sep="\n", flush=True)


def _certify_all_gains() -> None:
    simulator = load_site(Path("flotation-mimo")).units[0].simulator
    ends = [Settings.of(np.multiply(simulator.kp, f), np.multiply(simulator.ki, f), STEP / 60) for f in (0.95, 1.05)]
    started, certificate = time.process_time(), certify(linear_bank(), Box.around(*ends), 0.1)
    print(f"42 parameters ±5%: certified = {certificate.certified} in {time.process_time() - started:.1f} s")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sites", nargs="*", type=Path, default=[Path(name) for name in SITES])
    sessions = parser.add_mutually_exclusive_group()
    sessions.add_argument("--seeds", type=int, default=1)
    sessions.add_argument("--nudges", type=int, help="run seed 0 on so many plants that differ in the last digit")
    arguments = parser.parse_args()
    for site in map(load_site, arguments.sites):
        session = partial(_session, site, bool(arguments.nudges))
        report(site, list(on_two_cores(session, range(arguments.nudges or arguments.seeds))))
    _certify_all_gains()


if __name__ == "__main__":
    main()
