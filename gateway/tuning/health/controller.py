"""What a record shows of its PI controller."""

import numpy as np

from gateway.tuning.arrays import Floats
from gateway.tuning.health.series import block_means

MOST_POINTS = 1024
FEWEST_POINTS = 32


def action(error: Floats, op: Floats) -> float:
    """1 if the output rises while the PV is too low, and so raises it; otherwise -1."""
    return 1.0 if np.diff(op) @ (error[1:] + error[:-1]) >= 0 else -1.0


def reset_time(error: Floats, op: Floats) -> float:
    """In samples; infinite if no integral action shows.

    A historian's sampling and compression blur the controller's law, so the average that fits it best is used.
    """
    fits, width = [], max(len(op) // MOST_POINTS, 1)
    while len(op) >= FEWEST_POINTS * width:
        mean_error, moves = block_means(error, width), np.diff(block_means(op, width))
        terms = np.column_stack([np.diff(mean_error), (mean_error[1:] + mean_error[:-1]) / 2])
        if moves @ moves > 0:
            gains = np.linalg.lstsq(terms, moves)[0]
            misfit = np.sum((moves - terms @ gains) ** 2) / (moves @ moves)
            fits.append((misfit, width * abs(gains[0] / gains[1]) if gains[1] else np.inf))
        width *= 3
    return float(min(fits)[1]) if fits else np.inf
