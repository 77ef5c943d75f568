"""The peer: SIMC from one open-loop step on each output of the same disturbed simulator."""

import numpy as np

from benchmarks.everyday.cases import STEP, Case
from benchmarks.everyday.plant import PI, Floats, Path
from gateway.app.simulation.units import build_unit
from plants_sim.points import PointKey

LARGEST_MOVE = 20.0
"""Percent of the output."""


def simc_from_step_tests(case: Case) -> PI:
    """An unstable plant cannot be put in manual, so it keeps its settings."""
    own = [path for path in case.loop.plant.paths if path.pv == path.op]
    if any(lag < 0 for path in own for lag in path.lags):
        return case.running
    return PI(*np.array([_simc(*_step_test(case, path), path.integrating, case.loop.plant.scan) for path in own]).T)


def _step_test(case: Case, path: Path) -> tuple[Floats, Floats]:
    """Times since the step, and the PV for each percent of it.

    The tester knows the plant well enough to wait until it settles, and to move the PV by one setpoint step.
    """
    plant, unit = case.loop.plant, case.site().units[0]
    slow = sum(path.lags) + plant.pv_filter + (path.resonance[0] / path.resonance[1] if path.resonance else 0)
    dead = path.delay + plant.pv_period - sum(path.leads)
    duration = 8 * (dead + slow) if path.integrating else 2 * dead + 5 * slow
    move = min(STEP / abs(path.gain * (duration if path.integrating else 1)), LARGEST_MOVE)
    simulated = build_unit(unit, unit.simulator.model_copy(update={"mode": "manual"}), "s", case.seed)
    pv, op = (simulated.points[PointKey(role, path.pv)] for role in ("pv", "op"))

    def record(samples: int) -> list[float]:
        values = []
        for _ in range(samples):
            simulated.advance(plant.scans_per_sample)
            values.append(pv.read())
        return values

    samples = max(round(duration / unit.sample), 20)
    before = record(samples // 4)
    op.write(op.read() + move)
    return np.arange(1 - len(before), samples + 1) * unit.sample, np.array(before + record(samples)) / move


def _simc(times: Floats, response: Floats, integrating: bool, scan: float) -> tuple[float, float]:
    """kp and ki for the least-squares fit of a delay with a lag or an integrator; the closed-loop time is the delay."""
    fits = []
    lags = np.array([np.inf]) if integrating else np.geomspace(scan / 4, times[-1], 80)
    for delay in np.geomspace(scan / 2, times[-1] / 2, 80):
        since = np.maximum(times - delay, 0)
        shapes = since[None] if integrating else -np.expm1(-since / lags[:, None])
        shapes = shapes - shapes.mean(axis=1, keepdims=True)
        gains = shapes @ response / (shapes**2).sum(axis=1)
        explained = gains * (shapes @ response)
        best = explained.argmax()
        fits.append((explained[best], gains[best], lags[best], delay))
    _, gain, lag, delay = max(fits)
    delay += scan / 2
    kp = (1 if integrating else lag) / (2 * gain * delay)
    return kp, kp / min(lag, 8 * delay)
