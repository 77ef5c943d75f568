"""Turns a figure's values on an estimate's models into its uncertainty."""

from dataclasses import dataclass

import numpy as np

from gateway.tuning.arrays import Floats

CONFIDENT = 2.0
"""Standard deviations in a 95% interval."""


@dataclass(frozen=True)
class Spread:
    """Values come in the order of the models: the best, its peers, then its rivals. Trailing ones may be left out."""

    peers: int
    distances: tuple[float, ...] = ()
    """How many standard deviations the data puts each rival from the best model."""

    def below(self, values: Floats) -> Floats:
        """One standard deviation downwards. Bounds on a model's numbers make the two sides differ."""
        drops = np.maximum(values[0] - values[1:], 0)
        drawn = np.sqrt(2 * np.sum(drops[: self.peers] ** 2, axis=0) / max(len(drops[: self.peers]), 1))
        return np.max([drawn, *(d / far for d, far in zip(drops[self.peers :], self.distances, strict=False))], axis=0)

    def bounds(self, values: Floats) -> Floats:
        """The best model's value, and the low and high ends of its 95% interval."""
        return np.array(
            [values[0], values[0] - CONFIDENT * self.below(values), values[0] + CONFIDENT * self.below(-values)]
        )
