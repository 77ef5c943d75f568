"""The stretches of a long record that are worth fitting. Time is in samples."""

import numpy as np

from gateway.tuning.arrays import Floats
from gateway.tuning.recorded.runs import Mask, runs

MOST_STRETCHES = 6
MOST_REACHES = 6
"""Of data for each loop. More takes longer to fit, and is outweighed by how a plant changes from day to day."""
SLIGHTEST = 0.1
"""Of the largest move. Smaller ones add more load and friction than information."""
FEWEST_SAMPLES = 30


def find_stretches(moves: Floats, usable: Mask, reach: int) -> list[tuple[int, int]]:
    """The first sample of each and the one after its last, in order; around the largest moves of every loop in turn.

    `moves` has their sizes, in shape (loops, samples). A stretch lasts `reach` beyond its last move, begins a third
    of that ahead of its first, and holds only `usable` samples.
    """
    chosen, waiting = np.zeros_like(usable), moves * usable
    waiting[waiting < SLIGHTEST * waiting.max(axis=1, keepdims=True)] = 0
    bounds, taken = np.array(runs(usable)).reshape(-1, 2), 0
    while waiting.any() and np.count_nonzero(chosen) < MOST_REACHES * reach * len(moves):
        for own in filter(np.any, waiting):
            at = int(np.argmax(own))
            low, high = bounds[np.searchsorted(bounds[:, 0], at, side="right") - 1]
            start, end = max(at - reach // 3, low), min(at + reach, high)
            own[max(start, at - reach // 6) : min(at + reach // 6 + 1, high)] = 0
            apart = not chosen[start:end].any()
            if end - start >= FEWEST_SAMPLES and not (apart and taken >= max(MOST_STRETCHES, len(moves))):
                chosen[start:end], taken = True, taken + apart
        if taken >= MOST_STRETCHES:
            waiting *= chosen
    return runs(chosen)
