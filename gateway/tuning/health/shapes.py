"""What an engineer looks for in a trend of a sticking valve. Neither sign needs a model."""

import numpy as np
from scipy.fft import rfft
from scipy.ndimage import gaussian_filter1d, maximum_filter1d, minimum_filter1d

from gateway.tuning.arrays import Floats

STALL_WINDOWS = (5, 9, 17, 33)
"""In points, of which a cycle has about 32."""
STALL_RATIO = 2.0
"""The output must cover this many times the share of its range that the PV does."""


def stall(pv: Floats, op: Floats) -> float:
    """How far the output ramps while the PV stays put, as a mean share of its range. High for a square PV."""
    pv, op = (_by_range(gaussian_filter1d(values, 1.0, mode="nearest")) for values in (pv, op))
    shares = []
    for width in STALL_WINDOWS:
        moved = (maximum_filter1d(pv, width) - minimum_filter1d(pv, width))[width // 2 : -(width // 2)]
        ramped = np.abs(op[width - 1 :] - op[: 1 - width])
        shares.append(np.clip(ramped - STALL_RATIO * moved, 0, 1).mean())
    return float(max(shares))


def ellipse(pv: Floats, op: Floats) -> float:
    """The odd part of the cross-correlation: 0 when PV against output draws a line, and 1 for a circle."""
    first, second = rfft(pv), rfft(op)
    return float(abs(np.vdot(first, second).imag) / (np.linalg.norm(first) * np.linalg.norm(second)))


def _by_range(values: Floats) -> Floats:
    """Without its extremes, beside which all else would seem to stand still."""
    ordered, skipped = np.sort(values), len(values) // 100
    return np.asarray(values / (ordered[-1 - skipped] - ordered[skipped] or 1.0))
