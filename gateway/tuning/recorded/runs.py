"""Runs of samples."""

import numpy as np
from numpy.typing import NDArray

Mask = NDArray[np.bool_]
Samples = NDArray[np.int64]


def runs(mask: Mask, shortest: int = 1) -> list[tuple[int, int]]:
    """The first sample of each run of true values, and the one after its last."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)
    return [(start, end) for start, end in edges[edges[:, 1] - edges[:, 0] >= shortest].tolist()]


def within_runs(mask: Mask, shortest: int) -> Mask:
    """The mask without its shorter runs."""
    kept = np.zeros_like(mask)
    for start, end in runs(mask, shortest):
        kept[start:end] = True
    return kept
