"""A linear plant under any PI matrix, with setpoint weights and a period for each loop.

It takes only numbers from the tuner's types, and shares no arithmetic with it. Periods are whole scans.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numba import njit
from numpy.typing import NDArray
from scipy.linalg import expm

from benchmarks.everyday.plant import Floats
from benchmarks.everyday.response import ANGLES, Figures
from gateway.tuning.model import Element, Model
from gateway.tuning.settings import Settings

SPANS = 10
RUNAWAY = 10.0
"""A unit is unstable if its error in the last span of a run is this many times that in the first."""


@dataclass(frozen=True)
class Linearised:
    model: Model
    scan: float
    horizon: float
    """How long each step is followed."""
    steps: Floats
    """The size of each loop's setpoint step and load step: shape (2, loops)."""
    noise: Floats
    op_widths: Floats

    def figures(self, settings: Settings) -> Figures:
        """Errors are summed over the steps of all loops."""
        if settings.kd.any():
            raise ValueError("only PI settings can be judged")
        size, periods = settings.size, np.maximum(np.round(settings.dt / self.scan), 1).astype(np.int64)
        gains = np.array([settings.kp, settings.ki * self.scan * periods[:, None]])
        span = round(self.horizon / self.scan / SPANS)
        errors = self.scan * np.array(
            [_errors(*self._paths, gains, settings.b, periods, step, span) for step in np.diag(self.steps.ravel())]
        )
        if not (np.isfinite(errors).all() and np.all(errors[:, -1].sum(axis=0) <= RUNAWAY * errors[:, 0].sum(axis=0))):
            return Figures(*np.full((4, size), np.inf))
        ms, noise = self._in_frequency(gains, periods)
        return Figures(ms, errors[:size].sum(axis=(0, 1)), errors[size:].sum(axis=(0, 1)), noise)

    def _in_frequency(self, gains: Floats, periods: NDArray[np.int64]) -> tuple[Floats, Floats]:
        # Above its Nyquist frequency a controller's response is only an alias.
        active = np.outer(ANGLES, periods) <= np.pi * (1 + 1e-9)
        difference = np.where(active, -np.expm1(-1j * np.outer(ANGLES, periods)), 1.0)
        controller = (gains[0] + gains[1] / difference[:, :, None]) * active[:, :, None]
        process = self._process * (difference / periods / -np.expm1(-1j * ANGLES)[:, None])[:, None, :]
        identity = np.eye(len(periods))
        at_pvs, at_outputs = (np.linalg.inv(identity + each) for each in (process @ controller, controller @ process))
        # With couplings, it matters where a loop is opened. The worse place counts.
        ms = np.abs(np.diagonal([at_pvs, at_outputs], axis1=2, axis2=3)).max(axis=(0, 1))
        power = np.abs(controller @ at_pvs) ** 2 @ (self.noise**2 * periods)
        return ms, 100 * np.sqrt(np.trapezoid(power, ANGLES, axis=0) / np.pi) / self.op_widths

    @cached_property
    def _paths(self) -> tuple[Floats, NDArray[np.int64], Floats]:
        """Each path's sampled system, its PV and output, and its delay in scans."""
        entries = self.model.entries()
        order = max(len(element.den) - 1 for *_, element in entries)
        return (
            np.array([_sampled(element, self.scan, order) for *_, element in entries]),
            np.array([(pv, op) for pv, op, _ in entries]),
            np.array([element.delay / self.scan for *_, element in entries]),
        )

    @cached_property
    def _process(self) -> NDArray[np.complex128]:
        z, process = np.exp(1j * ANGLES), np.zeros((len(ANGLES), self.model.size, self.model.size), complex)
        for system, (pv, op), delay in zip(*self._paths, strict=True):
            states = np.linalg.solve(z[:, None, None] * np.eye(len(system) - 1) - system[:-1, :-1], system[:-1, -1:])
            late = z ** -int(delay) * (1 - delay % 1 + delay % 1 / z)
            process[:, pv, op] = (states[:, :, 0] @ system[-1, :-1] + system[-1, -1] / z) * late
        return process


def _sampled(element: Element, scan: float, order: int) -> Floats:
    """[[A, B], [C, D]] for an input that is held over each scan, padded to `order` states."""
    own = len(element.den) - 1
    in_scans = scan ** np.arange(own + 1) / element.den[0]
    den, num = np.array(element.den) * in_scans, np.pad(element.num, (own + 1 - len(element.num), 0)) * in_scans
    rates = np.zeros((own + 1, own + 1))
    rates[:own, :own] = np.eye(own, k=1)
    rates[:own, 0], rates[:own, own] = -den[1:], (num - num[0] * den)[1:]
    system = np.zeros((order + 1, order + 1))
    system[np.ix_(range(own), [*range(own), order])] = expm(rates)[:own]
    system[order, 0], system[order, order] = 1.0, num[0]
    return system


@njit(cache=True)
def _errors(
    systems: Floats,
    wiring: NDArray[np.int64],
    delays: Floats,
    gains: Floats,
    weights: Floats,
    periods: NDArray[np.int64],
    step: Floats,
    span: int,
) -> Floats:
    """Each loop's summed absolute error in each span. `step` holds the setpoints, and then the loads."""
    size, order, lead = len(periods), systems.shape[1] - 1, int(delays.max()) + 1
    inputs, totals = np.zeros((lead + SPANS * span, size)), np.zeros((SPANS, size))
    states, moved = np.zeros((len(systems), order + 1)), np.zeros(order)
    pv, integral, output = np.zeros(size), np.zeros(size), np.zeros(size)
    for now in range(SPANS * span):
        for i in range(size):
            totals[now // span, i] += abs(step[i] - pv[i])
            if now % periods[i] == 0:
                output[i] = 0.0
                for j in range(size):
                    integral[i] += gains[1, i, j] * (step[j] - pv[j])
                    output[i] += gains[0, i, j] * (weights[j] * step[j] - pv[j])
            inputs[lead + now, i] = output[i] + integral[i] + step[size + i]
        pv[:] = 0.0
        for p in range(len(systems)):
            at, share, op = lead + now - int(delays[p]), delays[p] - int(delays[p]), wiring[p, 1]
            states[p, order] = (1 - share) * inputs[at, op] + share * inputs[at - 1, op]
            for row in range(order):
                moved[row] = 0.0
                for k in range(order + 1):
                    moved[row] += systems[p, row, k] * states[p, k]
            for row in range(order):
                states[p, row] = moved[row]
            pv[wiring[p, 0]] += states[p, 0] + systems[p, order, order] * states[p, order]
    return totals
