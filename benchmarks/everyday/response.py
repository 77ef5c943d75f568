"""The true closed loop, in frequency and in time. It shares no code with the tuner or the simulators.

A held PV makes a loop periodic. Here it is the mean over all phases of the hold: a moving average.
"""

from dataclasses import dataclass
from functools import reduce

import numpy as np
from numba import njit
from numpy.typing import NDArray
from scipy.signal import cont2discrete

from benchmarks.everyday.plant import PI, Floats, Path, Plant

ANGLES = np.geomspace(1e-5, np.pi, 900)
"""Radians a scan."""
BLOCK = 200
"""Scans between checks of whether a response has died out."""
MOST_BLOCKS = 2500
NEGLIGIBLE = 1e-7
RUNAWAY = 1e6


@dataclass(frozen=True)
class Figures:
    """One value for each loop, infinite if the unit is unstable."""

    ms: Floats
    """With the other loops closed."""
    setpoint: Floats
    """The IAE in seconds, summed over a unit step in each setpoint."""
    load: Floats
    """Likewise over a unit step at each of the plant's inputs."""
    noise: Floats
    """The standard deviation that measurement noise gives the output, in percent."""

    @property
    def stable(self) -> bool:
        return bool(np.isfinite(self.ms).all())


class ClosedLoop:
    def __init__(self, plant: Plant) -> None:
        self.plant = plant
        sampled = [sampled_path(path, plant.scan) for path in plant.paths]
        order = max(len(denominator) for _, denominator in sampled)
        self._polynomials = np.array([[np.pad(each, (0, order - len(each))) for each in pair] for pair in sampled])
        self._unit_io = np.array([(path.pv, path.op, round(path.delay / plant.scan)) for path in plant.paths])
        self._kept = float(np.exp(-plant.scan / plant.pv_filter)) if plant.pv_filter else 0.0
        self._held = max(round(plant.pv_period / plant.scan), 1)

        back = self._back = np.exp(-1j * ANGLES)
        self._process = np.zeros((len(ANGLES), plant.size, plant.size), complex)
        for (pv, op, delay), (numerator, denominator) in zip(self._unit_io, sampled, strict=True):
            self._process[:, pv, op] = np.polyval(numerator[::-1], back) / np.polyval(denominator[::-1], back)
            self._process[:, pv, op] *= back**delay
        holding = np.mean([back**age for age in range(self._held)], axis=0)
        smoothing = (1 - self._kept) / (1 - self._kept * back)
        self._sensor = (holding * smoothing)[:, None, None]
        filtered = np.outer(abs(smoothing) ** 2, np.square(plant.noise))
        if self._held > 1:
            filtered = np.tile(mean_over_frequency(filtered), (len(ANGLES), 1))
        self._noise_power = (filtered + plant.pv_resolution**2 / 12) * self._held * abs(holding[:, None]) ** 2

    def figures(self, pi: PI) -> Figures:
        size = self.plant.size
        errors = np.array([self._run(pi, step)[0] for step in np.eye(2 * size)]) * self.plant.scan
        if not np.isfinite(errors).all():
            return Figures(*np.full((4, size), np.inf))
        controller, sensitivity = self._sensitivity(pi)
        power = np.einsum("wij,wj->wi", abs(controller[:, :, None] * sensitivity) ** 2, self._noise_power)
        return Figures(
            abs(np.diagonal(sensitivity, axis1=1, axis2=2)).max(axis=0),
            errors[:size].sum(axis=0),
            errors[size:].sum(axis=0),
            np.sqrt(mean_over_frequency(power)),
        )

    def settling_time(self, pi: PI, band: float) -> float:
        """Seconds until all errors stay within `band` of a step in any setpoint."""
        steps = np.eye(2 * self.plant.size)[: self.plant.size]
        return max(self._run(pi, step, band)[1] for step in steps) * self.plant.scan

    def wander(self, pi: PI, memory: float) -> Floats:
        """The variance of each PV (rows) under a random load of variance 1 at each input, correlated for `memory` s."""
        kept = np.exp(-self.plant.scan / memory)
        load_power = (1 - kept**2) / abs(1 - kept * self._back) ** 2
        return mean_over_frequency(abs(self._sensitivity(pi)[1] @ self._process) ** 2 * load_power[:, None, None])

    def _sensitivity(self, pi: PI) -> tuple[NDArray[np.complex128], NDArray[np.complex128]]:
        """The controllers' responses, and the sensitivity matrix."""
        controller = pi.kp + np.outer(self.plant.scan / (1 - self._back), pi.ki)
        difference = np.eye(self.plant.size) + self._sensor * self._process * controller[:, None, :]
        return controller, 1 / difference if self.plant.size == 1 else np.linalg.inv(difference)

    def _run(self, pi: PI, steps: Floats, band: float = 0.0) -> tuple[Floats, int]:
        gains = np.array([pi.kp, pi.ki * self.plant.scan])
        return _step_response(self._polynomials, self._unit_io, self._kept, self._held, gains, steps, band)


def mean_over_frequency(power: Floats) -> Floats:
    return np.trapezoid(power, ANGLES, axis=0) / np.pi


def sampled_path(path: Path, scan: float) -> tuple[Floats, Floats]:
    """Numerator and denominator in powers of 1/z, without the delay, for an input that is held over each scan."""
    poles = [[lag / scan, 1.0] for lag in path.lags] + [[1 / scan, 0.0]] * path.integrating
    if path.resonance:
        time, damping = path.resonance[0] / scan, path.resonance[1]
        poles.append([time**2, 2 * damping * time, 1.0])
    zeros = [[lead / scan, 1.0] for lead in path.leads]
    numerator, denominator, _ = cont2discrete([reduce(np.convolve, each, [1.0]) for each in (zeros, poles)], 1.0)
    return path.gain * numerator[0], denominator


@njit(cache=True)
def _step_response(
    polynomials: Floats, unit_io: NDArray[np.int64], kept: float, held: int, gains: Floats, steps: Floats, band: float
) -> tuple[Floats, int]:
    """Each loop's summed absolute error, and the scans until all stay in the band. Paths are strictly proper.

    `steps` holds the steps in the setpoints, and then those at the inputs.
    """
    size, order, longest = gains.shape[1], polynomials.shape[2], unit_io[:, 2].max()
    # A ring whose length is a power of two needs no division.
    mask = 2 ** int(np.log2(max(longest, held)) + 1) - 1
    inputs, filtered, states = np.zeros((mask + 1, size)), np.zeros((mask + 1, size)), np.zeros((len(unit_io), order))
    pv, seen, integral, total = np.zeros(size), np.zeros(size), np.zeros(size), np.zeros(size)
    settled, before, latest = 0, 0.0, 0.0
    for block in range(MOST_BLOCKS):
        before, latest = latest, 0.0
        for now in range(block * BLOCK, (block + 1) * BLOCK):
            for i in range(size):
                error = abs(steps[i] - pv[i])
                total[i] += error
                latest += error
                if error > band:
                    settled = now + 1
                smooth = pv[i] + kept * (filtered[(now - 1) & mask, i] - pv[i])
                seen[i] += (smooth - filtered[(now - held) & mask, i]) / held
                filtered[now & mask, i] = smooth
                integral[i] += gains[1, i] * (steps[i] - seen[i])
                inputs[now & mask, i] = gains[0, i] * (steps[i] - seen[i]) + integral[i] + steps[size + i]
                pv[i] = 0.0
            for p in range(len(unit_io)):
                entering, leaving = inputs[(now - unit_io[p, 2]) & mask, unit_io[p, 1]], states[p, 0]
                for k in range(1, order):
                    states[p, k - 1] = states[p, k] + polynomials[p, 0, k] * entering - polynomials[p, 1, k] * leaving
                pv[unit_io[p, 0]] += states[p, 0]
        if not latest < RUNAWAY:
            return np.full(size, np.inf), settled
        if block * BLOCK > longest and latest <= NEGLIGIBLE * total.sum():
            return total, settled
    if latest > before * (1 + NEGLIGIBLE):
        return np.full(size, np.inf), settled
    # What is left is one slow mode. With no integral action it never dies, and its error is merely huge.
    rest = latest / max(1 - latest / before, NEGLIGIBLE)
    offsets = np.abs(steps[:size] - pv)
    return total + rest * offsets / offsets.sum(), settled
