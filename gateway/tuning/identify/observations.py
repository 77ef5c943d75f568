"""A session's trace, prepared for fitting. Time is in samples."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Self

import numpy as np
from numba import njit
from numpy.typing import NDArray

from gateway.tuning.arrays import Floats
from gateway.tuning.trace import Trace, noise_level

READINGS_A_HOLD = 400
"""A PV that is sampled at least twice as often is averaged down to about this."""
FINEST = 0.002
"""Of a PV's scale. A cleaner signal gets noise added, or the fit would chase its last digits and not its crossover."""


@dataclass(frozen=True)
class PvSamples:
    """The fresh values of one PV: each is the mean of `width` samples from its start."""

    starts: NDArray[np.int64]
    width: int
    period: float
    """From one start to the next."""
    values: Floats
    scatter: float
    """What to add to the variance of the values' noise, for that of single samples."""

    @classmethod
    def of(cls, pv: Floats, window: int, scale: float, rng: np.random.Generator) -> Self:
        starts, width = _updates(pv), 1
        if starts is None:
            width = max(window // READINGS_A_HOLD, 1)
            starts = np.arange(0, len(pv) - width + 1, width)
        blocks = pv[starts[:, None] + np.arange(width)] - pv[0]
        values = blocks.mean(axis=1)
        added = max((FINEST * scale) ** 2 - noise_level(values[:, None])[0] ** 2, 0.0)
        values += np.sqrt(added) * rng.standard_normal(len(values))
        period = (starts[-1] - starts[0]) / (len(starts) - 1)
        return cls(starts, width, float(period), values, float(blocks.var(axis=1).mean() - added))

    @property
    def held_for(self) -> float:
        """The mean age of the value that the controller sees."""
        return (self.period - self.width) / 2

    @property
    def least_delay(self) -> float:
        """With less, a reading could be explained by the controller's reaction to it."""
        return self.width - 1.0

    def of_signals(self, signals: Floats, delay: float) -> Floats:
        """What these readings would be of delayed signals, of shape (signals, samples)."""
        return _read(signals, self.starts, self.width, delay)


@njit(cache=True, fastmath=True)
def _read(signals: Floats, starts: NDArray[np.int64], width: int, delay: float) -> Floats:
    whole = int(delay)
    part = delay - whole
    means = np.empty((len(signals), len(starts)))
    for row in range(len(signals)):
        for k in range(len(starts)):
            total = 0.0
            for at in range(starts[k] - whole, starts[k] - whole + width):
                total += (1 - part) * signals[row, max(at, 0)] + part * signals[row, max(at - 1, 0)]
            means[row, k] = total / width
    return means


def _updates(pv: Floats) -> NDArray[np.int64] | None:
    """When an analyser gave a new value; None unless the PV changes on a beat, as a quantised one does not."""
    changes = np.flatnonzero(np.diff(pv)) + 1
    gaps = np.diff(changes)
    if len(gaps) < 10:
        return None
    beat = np.percentile(gaps, 20)
    on_beat = gaps <= 1.3 * beat + 0.5
    if beat < 2 or np.mean(gaps < 0.7 * beat) > 0.03 or on_beat.mean() < 0.4:
        return None
    # An analyser may give the same value twice.
    counts = np.concatenate([[0], np.cumsum(np.maximum(np.round(gaps / gaps[on_beat].mean()), 1))])
    return np.ceil(np.interp(np.arange(counts[-1] + 1), counts, changes) - 1e-9).astype(np.int64)


@dataclass(frozen=True)
class Observations:
    """`outputs` and `loads` are deviations from the start, held over each sample: shape (loops, samples)."""

    step: float
    window: int
    """Samples in a hold."""
    outputs: Floats
    loads: Floats
    room: Floats
    """How far each output can move, down and up."""
    lateness: float
    """By how much the outputs as read trail those that acted."""
    readings: tuple[PvSamples, ...]
    seams: tuple[int, ...] = ()
    """Where a later stretch of a record begins. Its load and its noise owe nothing to the stretch before."""
    unknown_pasts: tuple[int, ...] = ()
    """Where the plant may have been far from rest, so that its state is fitted."""
    at_rest: bool = False
    """Whether the plant is known to have rested until the first reading."""
    ideal_valves: bool = False
    """Whether to look for neither backlash nor a bend."""
    steady: bool = False
    """Whether to take the load as constant. Any drift would then pass for dynamics, so none are added to a fit."""

    @classmethod
    def of(cls, trace: Trace, op_limits: Floats, scales: Floats, scan: float, hold: float) -> Self:
        # A controller that scans faster than it is read moves its output between samples. Interpolating would let
        # a PV depend on the reaction to itself, so every input is left late by the same share of a sample instead.
        lateness = max(1 - scan / trace.step, 0) / 2
        kicked = np.diff(trace.sp, axis=0).any(axis=1, keepdims=True)
        early = np.where(trace.auto[1:], lateness * kicked, 1 - lateness)
        outputs = trace.op[:-1] + early * np.diff(trace.op, axis=0)
        loads = trace.load[:-1] + (1 - lateness) * np.diff(trace.load, axis=0) - trace.load[0]
        window = round(hold / trace.step)
        rest = outputs[: max(window // 10, 1)].mean(axis=0)
        readings = (
            PvSamples.of(pv, window, scale, np.random.default_rng(row))
            for row, (pv, scale) in enumerate(zip(trace.pv[:-1].T, scales, strict=True))
        )
        room = op_limits - rest - trace.load[0] + np.outer([-1e-3, 1e-3], np.ptp(op_limits, axis=0))
        return cls(trace.step, window, (outputs - rest).T.copy(), loads.T.copy(), room, lateness, tuple(readings))

    def pieces(self, row: int) -> list[slice]:
        """This PV's readings in each stretch."""
        starts = self.readings[row].starts
        edges = [0, *np.searchsorted(starts, self.seams).tolist(), len(starts)]
        return [slice(first, end) for first, end in pairwise(edges) if end > first]

    @property
    def loops(self) -> range:
        return range(len(self.readings))

    @property
    def swings(self) -> Floats:
        """The standard deviation of each input."""
        return (self.outputs + self.loads).std(axis=1) + 1e-9 * np.ptp(self.room, axis=0)
