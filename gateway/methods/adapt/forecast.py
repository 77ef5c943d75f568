"""The closed loop's next samples, and how they depend on its gains."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.signal import fftconvolve

from gateway.tuning.arrays import Floats
from gateway.tuning.experiment import Experiment, Step
from gateway.tuning.model import Model
from gateway.tuning.settings import Parameter, Settings
from gateway.tuning.simulation import OperatingPoint, Simulation
from gateway.tuning.trace import Trace


@dataclass(frozen=True)
class Forecast:
    """Row l is l samples from now; row 0 is the last measurement."""

    deviation: Floats
    """PV − setpoint: shape (samples, loops)."""
    sensitivity: Floats
    """∂ deviation / ∂ parameter, for a bumpless change made now: shape (samples, loops, parameters)."""
    disturbance: Floats
    """What the outputs' moves do not explain of each PV now."""


def predict(
    model: Model, trace: Trace, settings: Settings, parameters: Sequence[Parameter], op_limits: Floats, samples: int
) -> Forecast:
    """The controller acts at every sample. `parameters` are elements of kp and ki.

    The sensitivities include the feedback through every PV, and are zero through an output at its limit.
    """
    steps = _step_responses(model, trace.step, len(trace) + samples)
    pv, disturbance = _with_outputs_held(model, steps, trace, samples)
    # The first slice of the last axis is the signal itself; the others are its derivatives.
    deviation = np.zeros((samples + 1, model.size, 1 + len(parameters)))
    deviation[..., 0] = pv - trace.sp[-1]
    output, slope = np.zeros((2, *deviation.shape[1:]))
    output[:, 0] = trace.op[-1]
    if len(trace) > 1:
        slope[:, 0] = (trace.pv[-1] - trace.pv[-2]) / trace.step
    lag = (trace.step + settings.tf)[:, None]
    for ahead in range(1, samples):
        rise, area = deviation[ahead] - deviation[ahead - 1], deviation[ahead] * trace.step
        bend = (rise - trace.step * slope) / lag
        slope = slope + bend
        wanted = output - settings.kp @ rise - settings.ki @ area - settings.kd @ bend
        for index, (name, row, col) in enumerate(parameters, start=1):
            wanted[row, index] -= (rise if name == "kp" else area)[col, 0]
        limited = np.clip(wanted[:, 0], *op_limits)
        wanted[limited != wanted[:, 0]] = 0.0
        wanted[:, 0] = limited
        deviation[ahead:] += steps[: samples + 1 - ahead] @ (wanted - output)
        output = wanted
    return Forecast(deviation[..., 0], deviation[..., 1:], disturbance)


def _with_outputs_held(model: Model, steps: Floats, trace: Trace, samples: int) -> tuple[Floats, Floats]:
    """The coming PVs if no output moved again, and the disturbance that makes the model meet the measurement."""
    now = len(trace) - 1
    moves = np.diff(trace.op, axis=0, prepend=trace.op[:1])
    modelled = fftconvolve(steps, moves[:, None, :], axes=0).sum(axis=2)
    unexplained = trace.pv - modelled[: now + 1]
    # A steady load shows as an offset, except behind an integrator, where it shows as a ramp.
    ramps = [any(each and each.integrating for each in row) for row in model.elements]
    back = min(max(samples // 2, 1), now)
    drift = ramps * (unexplained[now] - unexplained[now - back]) / max(back, 1)
    coming = modelled[now : now + samples + 1] + unexplained[now] + np.outer(np.arange(samples + 1), drift)
    return coming, unexplained[now]


def _step_responses(model: Model, step: float, samples: int) -> Floats:
    """Shape (samples + 1, PVs, outputs)."""
    zeros = np.zeros(model.size)
    point, idle = OperatingPoint.unlimited(model.size), Settings.of(zeros, zeros, step)
    tests = [Experiment((Step(0.0, loop, "load", 1.0),), samples * step) for loop in range(model.size)]
    return np.stack([Simulation(model, test, point, step).run(idle).pv for test in tests], axis=2)
