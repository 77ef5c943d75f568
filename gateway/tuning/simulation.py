"""Predicts a closed-loop experiment from a linear model, with output limits and without noise."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numba import njit
from numpy.typing import NDArray

from gateway.tuning.arrays import Floats
from gateway.tuning.experiment import Experiment
from gateway.tuning.model import Model
from gateway.tuning.settings import Settings
from gateway.tuning.trace import CHANNELS, Trace


@dataclass(frozen=True)
class OperatingPoint:
    """Where the unit rests; limits have shape (2, loops)."""

    pv: Floats
    op: Floats
    pv_limits: Floats
    op_limits: Floats

    @classmethod
    def unlimited(cls, loops: int) -> Self:
        """At zero, with limits that no response reaches."""
        rest, limits = np.zeros(loops), np.outer([-1e100, 1e100], np.ones(loops))
        return cls(rest, rest, limits, limits)


class Simulation:
    """One model and one experiment, prepared for many settings.

    It is exact where `step` equals a loop's dt. Otherwise the controller runs every step and its output is
    shifted by the difference in hold delay, which makes the result a smooth function of dt.
    """

    def __init__(
        self, model: Model, experiment: Experiment, point: OperatingPoint, step: float, bends: Floats | None = None
    ) -> None:
        self._point, self._step = point, step
        self._bends = np.zeros(model.size) if bends is None else bends
        entries = [(i, j, element.sampled(step)) for i, j, element in model.entries()]
        order = max([2, *(len(sampled.c) for _, _, sampled in entries)])
        self._unit_io = np.array([(i, j, s.shift, len(s.c)) for i, j, s in entries], dtype=np.int64).reshape(-1, 4)
        # Each element is packed as [[phi, early, late], [c, d, 0]].
        self._dynamics = np.zeros((len(entries), order + 1, order + 2))
        for packed, (_, _, (phi, early, late, c, d, _)) in zip(self._dynamics, entries, strict=True):
            packed[: len(c), : len(c)], packed[order, : len(c)], packed[order, order] = phi, c, d
            packed[: len(c), order], packed[: len(c), order + 1] = early, late
        self._blank = np.zeros((round(experiment.duration / step) + 1, len(CHANNELS), model.size))
        self._blank[:, CHANNELS.index("auto")] = 1
        self._blank[:, CHANNELS.index("sp")] = point.pv
        for each in experiment.steps:
            channel = CHANNELS.index("sp" if each.kind == "setpoint" else "load")
            self._blank[round(each.at / step) + 1 :, channel, each.loop] += each.size

    def run(self, settings: Settings) -> Trace:
        """The first sample is the unit at rest."""
        return self._run(settings, self._blank.copy())

    def driven(self, settings: Settings, setpoints: Floats, loads: Floats) -> Trace:
        """On any setpoints and loads in place of the experiment's: deviations of shape (samples, loops)."""
        trace = Trace(self._step, np.repeat(self._blank[:1], len(setpoints), axis=0))
        trace.sp[:] += setpoints
        trace.load[:] = loads
        return self._run(settings, trace.data)

    def _run(self, settings: Settings, data: Floats) -> Trace:
        point = self._point
        gains = np.stack([settings.kp, settings.ki * self._step, settings.kd / self._step])
        lag = (settings.dt / self._step - 1) / 2
        smoothing = self._step / (self._step + settings.tf)
        loops = np.stack([settings.b, lag, smoothing, point.pv, point.op, *point.op_limits, self._bends])
        _run(self._unit_io, self._dynamics, gains, loops, data)
        return Trace(self._step, data)


@njit(cache=True, fastmath=True)
def _run(unit_io: NDArray[np.int64], dynamics: Floats, gains: Floats, loops: Floats, data: Floats) -> None:
    samples, size, order = data.shape[0], data.shape[2], dynamics.shape[1] - 1
    b, lag, smoothing, pv0, op0, low, high = (
        loops[0],
        loops[1],
        loops[2],
        loops[3],
        loops[4],
        loops[5],
        loops[6],
    )
    before = int(lag.max()) + 3 + (unit_io[:, 2].max() if len(unit_io) else 0)
    asked, applied = np.zeros((size, before + samples)), np.zeros((size, before + samples))
    states, fresh = np.zeros((len(unit_io), order)), np.zeros(order)
    y, previous, slope, integral = np.zeros(size), np.zeros(size), np.zeros(size), np.zeros(size)
    for k in range(samples):
        now = before + k
        for i in range(size):
            previous[i], y[i] = y[i], 0.0
        for e in range(len(unit_io)):
            row, col, shift, used = unit_io[e, 0], unit_io[e, 1], unit_io[e, 2], unit_io[e, 3]
            early, late = applied[col, now - shift - 2], applied[col, now - shift - 1]
            total = dynamics[e, order, order] * late
            for p in range(used):
                value = dynamics[e, p, order] * early + dynamics[e, p, order + 1] * late
                for q in range(used):
                    value += dynamics[e, p, q] * states[e, q]
                fresh[p] = value
                total += dynamics[e, order, p] * value
            for p in range(used):
                states[e, p] = fresh[p]
            y[row] += total
        for j in range(size):
            slope[j] += smoothing[j] * (y[j] - previous[j] - slope[j])
        for i in range(size):
            direct, increment = op0[i], 0.0
            for j in range(size):
                r = data[k, 0, j] - pv0[j]
                direct += gains[0, i, j] * (b[j] * r - y[j]) - gains[2, i, j] * slope[j]
                increment += gains[1, i, j] * (r - y[j])
            held = direct + integral[i]
            # Integration stops at a limit.
            integral[i] += min(max(increment, min(low[i] - held, 0.0)), max(high[i] - held, 0.0))
            output = min(max(direct + integral[i], low[i]), high[i])
            data[k, 1, i], data[k, 2, i] = pv0[i] + y[i], output
            asked[i, now] = output - op0[i]
            whole = max(int(lag[i]), 0)
            part = lag[i] - whole
            held = (1 - part) * asked[i, now - whole] + part * asked[i, now - whole - 1]
            # A load acts from the moment it is written, which is just after the sample before it shows.
            load = data[min(k + 1, samples - 1), 3, i]
            travel = min(max(held + load, low[i] - op0[i]), high[i] - op0[i])
            applied[i, now] = travel / (1 + loops[7, i] * travel)
