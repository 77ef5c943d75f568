"""Small operations on one evenly sampled signal."""

import numpy as np
from numpy.typing import NDArray
from scipy.fft import irfft, next_fast_len, rfft

from gateway.tuning.arrays import Floats


def longest_stretch(usable: NDArray[np.bool_], gap: int) -> NDArray[np.intp]:
    """The usable positions in the longest stretch that never lacks more than `gap` samples in a row."""
    positions = np.flatnonzero(usable)
    return max(np.split(positions, np.flatnonzero(np.diff(positions) > gap + 1) + 1), key=len)


def bridged(values: Floats, positions: NDArray[np.intp]) -> Floats:
    """From the first position to the last, with straight lines across the others."""
    return np.interp(np.arange(positions[0], positions[-1] + 1), positions, values[positions])


def block_means(values: Floats, width: int) -> Floats:
    """Along the last axis. The oldest samples are left over."""
    blocks = values[..., values.shape[-1] % width :]
    return blocks.reshape(*values.shape[:-1], -1, width) @ np.full(width, 1 / width)


def autocovariance(values: Floats) -> Floats:
    """About zero, for each lag from 0."""
    size = next_fast_len(2 * len(values), real=True)
    return irfft(np.abs(rfft(values, size)) ** 2, size)[: len(values)] / len(values)
