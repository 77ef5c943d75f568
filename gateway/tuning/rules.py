"""Skogestad's SIMC rule, and the search bounds that Coutinho et al. derive from it."""

from collections.abc import Sequence

import numpy as np

from gateway.tuning.experiment import Experiment, Step
from gateway.tuning.identify.fotd import Fotd, fit_relay
from gateway.tuning.model import Model
from gateway.tuning.relay import Relay, relay_test_on
from gateway.tuning.settings import GAINS, Box, Parameter, Settings
from gateway.tuning.simulation import OperatingPoint, Simulation


def simc(model: Fotd, dt: float, speed: float = 1.0) -> tuple[float, float]:
    """(kp, ki) for a closed-loop time constant of `speed` delays. Sampling adds dt/2 to the delay."""
    horizon = (1 + speed) * (model.delay + dt / 2)
    if model.integrating:
        kp = 1 / (model.gain * horizon)
        return kp, kp / (4 * horizon)
    # A pure delay calls for pure integral action, which most blocks cannot express.
    lag = max(model.lag, dt)
    kp = lag / (model.gain * horizon)
    return kp, kp / min(lag, 4 * horizon)


def simc_box(models: Sequence[Fotd], limits: Box, running: Settings) -> Box:
    """Equations 14 to 23 of the paper, clipped to the limits. Off-diagonal and derivative gains stay as they run."""
    ends: list[list[tuple[Parameter, float]]] = [[], []]
    for i, model in enumerate(models):
        periods = np.array([limits.low.dt[i], limits.high.dt[i]])
        if not model.integrating:
            periods = np.clip([0.01 * model.lag, 0.05 * model.lag], *periods)
        for end, dt, speed, weight in zip(ends, periods, (0.5, 1.5), (0.0, 1.0), strict=True):
            kp, ki = simc(model, dt, speed)
            end += [(Parameter("kp", i, i), kp), (Parameter("ki", i, i), ki)]
            end += [(Parameter("dt", i, i), dt), (Parameter("b", i, i), weight)]
    return Box.around(*(limits.clip(running.with_values(end)) for end in ends))


def effective_fotd(model: Model, running: Settings, loop: int, hold: float) -> Fotd:
    """What a relay test would find on one loop of the model, with the others closed."""
    opened = running.with_values((Parameter(name, loop, col), 0.0) for name in GAINS for col in range(running.size))
    step = hold / 1000
    probe = Simulation(
        model,
        Experiment((Step(0.0, loop, "load", 1.0),), 3 * hold),
        OperatingPoint.unlimited(running.size),
        step,
    )
    response = probe.run(opened).pv[1:, loop]
    reach = response[np.argmax(np.abs(response[:1000]))]
    relay = Relay(1.0, 0.02 * abs(reach), int(np.sign(reach)))
    return fit_relay(*relay_test_on(response, relay), step).model
