"""`guided` on the flotation bank, scored on a setpoint test and a disturbance test.

python -m benchmarks.flotation [SITE ...]

Controllers run every 0.1 s with no noise; errors are in cm and time in s, summed over the cells. Test 1 lasts 600 s,
with +3 cm on cell 6 at 10 s and on each earlier cell 90 s later. Test 2 lasts 200 s, with the feed 20% down at 10 s
and 75 m³/h into cell 3 at 100 s. Q = 0.2·ISE + 0.8·ITAE.
"""

import sys
import time
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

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


class Indices(NamedTuple):
    iae: float
    ise: float
    itae: float
    q: float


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


def _score(site: Site, seed: int) -> list[float]:
    started, result, simulator = time.process_time(), rehearsed(site, seed=seed), site.units[0].simulator
    seconds, noise = time.process_time() - started, max(simulator.noise or [0.0])
    before, after = (
        flotation_tests(Settings.from_json(result[key]), simulator.options, noise) for key in ("baseline", "proposal")
    )
    falls = [
        1 - getattr(new, key) / getattr(old, key)
        for key in ("iae", "q")
        for old, new in zip(before, after, strict=True)
    ]
    margins = [
        disk_margin(linear_bank(simulator.options), Settings.from_json(each["settings"])) for each in result["trials"]
    ]
    return [*falls, result["experiments"], result["plant_time"], min(margins), seconds]


def main(*names: str) -> None:
    print("Medians of 3 seeds.  IAE fall 1, 2    Q fall 1, 2  experiments  minutes  worst α  CPU s")
    for name in names or ("flotation", "flotation-mimo", "flotation-field"):
        scores = np.array(list(on_two_cores(partial(_score, load_site(Path(name))), range(3))))
        *falls, runs, minutes, _, seconds = np.median(scores, axis=0)
        shown = " ".join(f"{fall:7.1%}" for fall in falls)
        print(f"{name:18} {shown} {runs:10.0f} {minutes:9.1f} {scores[:, -2].min():8.2f} {seconds:6.0f}", flush=True)
    simulator = load_site(Path("flotation-mimo")).units[0].simulator
    ends = [Settings.of(np.multiply(simulator.kp, f), np.multiply(simulator.ki, f), STEP / 60) for f in (0.95, 1.05)]
    started, certificate = time.process_time(), certify(linear_bank(), Box.around(*ends), 0.1)
    print(f"42 parameters ±5%: certified = {certificate.certified} in {time.process_time() - started:.1f} s")


if __name__ == "__main__":
    main(*sys.argv[1:])
