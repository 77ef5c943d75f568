"""Four signs of a sticking valve, and their weighing. None depends on a hold or on the signals' units."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.special import expit

from gateway.tuning.arrays import Floats
from gateway.tuning.health.controller import action
from gateway.tuning.health.series import block_means
from gateway.tuning.health.shapes import ellipse, stall
from gateway.tuning.health.valve_models import dead_band, stick_slip
from gateway.tuning.trace import update_period

WEIGHTS = (-6.5, 13.8, 6.8, 13.6, 4.7)
"""The log odds with no sign, then for each of `Signs.terms`. From `python -m benchmarks.health_plant`."""
POINTS_PER_CYCLE = 16
FEWEST_POINTS = 64
WANTED_POINTS = 128
MOST_POINTS = 400
OVERVIEW_POINTS = 150
PIECE_SAMPLES = 2048
"""A longer record is judged in several pieces."""
MOST_PIECES = 9


class Signs(NamedTuple):
    """Each from 0 to 1."""

    stick_slip: float
    dead_band: float
    stall: float
    ellipse: float

    def terms(self) -> Floats:
        """The roots even out the two signs that are small even when they are clear."""
        return np.array([1.0, np.sqrt(self.stick_slip), self.dead_band, np.sqrt(self.stall), self.ellipse])

    def evidence(self, weights: Sequence[float] = WEIGHTS) -> float:
        return float(expit(self.terms() @ np.array(weights)))


def stiction_signs(sp: Floats, pv: Floats, op: Floats, period: float, *, cycling: bool) -> Signs | None:
    """`period` is in samples: that of the cycle, or else of the error's usual swing."""
    # A value that is held between updates looks just like a valve that stays and then jumps.
    finest = update_period(pv)
    width = max(min(round(period / POINTS_PER_CYCLE), len(pv) // WANTED_POINTS), finest)
    fine_width = max(min(round(period / POINTS_PER_CYCLE / 2), len(pv) // OVERVIEW_POINTS), finest)
    length = min(MOST_POINTS * width, len(pv))
    count = min(len(pv) // max(length, PIECE_SAMPLES), MOST_PIECES)
    starts = np.linspace(len(pv) - length, 0, max(count, 1)).astype(int)
    signals = np.array([sp, pv, op * action(sp - pv, op)])
    overview = _averaged(signals, max(len(pv) // OVERVIEW_POINTS, finest))
    measured = []
    for piece in (signals[:, start : start + length] for start in starts):
        coarse = _averaged(piece, width)
        fine = _averaged(piece, fine_width)
        if coarse is not None and fine is not None:
            stalled = stall(*fine[1:])
            if cycling:
                # Beside a wandering setpoint, a PV that rings would seem to stand still.
                cycle = fine - gaussian_filter1d(fine, period / fine_width, truncate=3)
                stalled = min(stalled, stall(*cycle[1:]))
            measured.append((stick_slip(*coarse[1:]), stalled, ellipse(*coarse[1:])))
    if not measured:
        return None
    slips, stalls, opens = np.median(measured, axis=0).tolist()
    if overview is None:
        return Signs(slips, 0.0, stalls, opens)
    if not cycling:
        # Noise can hide slow ramps from `period`.
        stalls, opens = max(stalls, stall(*overview[1:])), ellipse(*overview[1:])
    return Signs(slips, dead_band(*overview), stalls, opens)


def _averaged(signals: Floats, width: int) -> Floats | None:
    """The setpoint, PV and output as standard scores. None if too few points are left, or the last two are still."""
    means = block_means(signals - signals[:, :1], width)
    spread = means.std(axis=1, keepdims=True)
    if means.shape[1] < FEWEST_POINTS or (spread[1:] <= 1e-9 * np.abs(means[1:]).max(axis=1, keepdims=True)).any():
        return None
    return np.asarray((means - means.mean(axis=1, keepdims=True)) / np.where(spread > 0, spread, 1.0))
