"""The true closed cascade: loop 0 sets the setpoint of loop 1, whose PV is the input of loop 0's process."""

from dataclasses import dataclass, replace

import numpy as np
from numba import njit

from benchmarks.everyday.plant import PI, Floats, Plant
from benchmarks.everyday.response import ANGLES, RUNAWAY, ClosedLoop, Figures, mean_over_frequency, sampled_path

SCANS = 200_000
"""Enough for the slowest response here to die out."""


@dataclass(frozen=True)
class CascadePlant(Plant):
    """Each loop has one path, of two lags and a delay."""


class TrueCascade:
    """Stands in for a `ClosedLoop`. Only the inner loop's errors are with the outer one held."""

    def __init__(self, plant: CascadePlant) -> None:
        self.plant = plant
        self.inner = ClosedLoop(Plant((replace(plant.paths[1], pv=0, op=0),), plant.scan, plant.noise[1:]))
        self._polynomials = np.array([sampled_path(path, plant.scan) for path in plant.paths])
        self._delays = np.array([round(path.delay / plant.scan) for path in plant.paths])
        back = self._back = np.exp(-1j * ANGLES)
        self._processes = [
            np.polyval(numerator[::-1], back) / np.polyval(denominator[::-1], back) * back**delay
            for (numerator, denominator), delay in zip(self._polynomials, self._delays, strict=True)
        ]

    def figures(self, pi: PI) -> Figures:
        held = self.inner.figures(PI(pi.kp[1:], pi.ki[1:]))
        setpoint, *loads = (self._run(pi, steps)[0] for steps in np.eye(3))
        if not held.stable or not np.isfinite([setpoint, *loads]).all():
            return Figures(*np.full((4, 2), np.inf))
        outer, inner = (kp + ki * self.plant.scan / (1 - self._back) for kp, ki in zip(*pi, strict=True))
        slow, fast = self._processes
        inner_sensitivity = 1 / (1 + inner * fast)
        # The outer loop's output reaches the inner setpoint one scan later.
        to_valve = self._back * inner * inner_sensitivity
        sensitivity = 1 / (1 + outer * to_valve * fast * slow)
        from_outer_pv = outer * sensitivity * np.array([np.ones_like(to_valve), to_valve])
        from_inner_pv = inner * inner_sensitivity * sensitivity * np.array([outer * slow * fast, np.ones_like(fast)])
        power = abs(from_outer_pv * self.plant.noise[0]) ** 2 + abs(from_inner_pv * self.plant.noise[1]) ** 2
        return Figures(
            np.array([abs(sensitivity).max(), abs(sensitivity * inner_sensitivity).max()]),
            np.append(setpoint, held.setpoint),
            np.append(sum(loads), held.load),
            np.sqrt(mean_over_frequency(power.T)),
        )

    def settling_time(self, pi: PI, band: float) -> float:
        """Of the outer loop, in seconds."""
        return self._run(pi, np.eye(3)[0], band)[1]

    def _run(self, pi: PI, steps: Floats, band: float = 0.0) -> Floats:
        gains = np.array([pi.kp, pi.ki * self.plant.scan])
        return np.array(_step_response(self._polynomials, self._delays, gains, steps, band)) * self.plant.scan


@njit(cache=True)
def _step_response(
    polynomials: Floats, delays: Floats, gains: Floats, steps: Floats, band: float
) -> tuple[float, float]:
    """The outer loop's summed absolute error, and the scans until it stays in the band.

    `steps` are in the outer setpoint, at the outer process's input and at the valve.
    """
    inputs, states, integral = np.zeros((SCANS, 2)), np.zeros((2, 3)), np.zeros(2)
    total = settled = inner_setpoint = 0.0
    for now in range(SCANS):
        slow, fast = states[0, 0], states[1, 0]
        error, inner_error = steps[0] - slow, inner_setpoint - fast
        total += abs(error)
        if abs(error) > band:
            settled = now + 1.0
        if total > RUNAWAY:
            return np.inf, settled
        integral[0] += gains[1, 0] * error
        integral[1] += gains[1, 1] * inner_error
        inner_setpoint = gains[0, 0] * error + integral[0]
        inputs[now, 0], inputs[now, 1] = fast + steps[1], gains[0, 1] * inner_error + integral[1] + steps[2]
        for i in range(2):
            entering, leaving = inputs[now - delays[i], i] if now >= delays[i] else 0.0, states[i, 0]
            for k in range(1, 3):
                states[i, k - 1] = states[i, k] + polynomials[i, 0, k] * entering - polynomials[i, 1, k] * leaving
    return total, settled
