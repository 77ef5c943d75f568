"""Plant data prepared for fitting: averaged over blocks."""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from gateway.tuning.arrays import Floats
from gateway.tuning.identify.shapes import INTEGRATOR, LAG, Shape, block_means
from gateway.tuning.trace import noise_level


class AveragedRecord:
    """Inputs are deviations from rest, held over each sample; both arrays have shape (signals, samples)."""

    def __init__(
        self,
        inputs: Floats,
        outputs: Floats,
        step: float,
        edges: NDArray[np.int64],
        window: int,
        *,
        drifts: bool = True,
    ) -> None:
        """PidBlocks lie between `edges`. A step's response mostly plays out within `window` samples."""
        self.inputs, self.step, self.window, self.drifts = np.ascontiguousarray(inputs), step, window, drifts
        self.edges, self.lengths = edges, np.diff(edges).astype(float)
        self.weights = self.lengths
        """How many real samples each block holds."""
        self.raw_outputs = outputs - outputs[:, : max(window // 10, 1)].mean(axis=1, keepdims=True)
        self.outputs = np.add.reduceat(self.raw_outputs, self.edges[:-1], axis=1) / self.lengths
        self.noise = noise_level(outputs.T)

    @property
    def longest_delay(self) -> float:
        return 0.75 * self.window

    @property
    def longest_lag(self) -> float:
        """Anything slower cannot be told from an integrator."""
        return 5.0 * self.window

    def responses(self, source: int, shape: Shape) -> Floats:
        """Block means of one element's responses: shape (1, blocks)."""
        return block_means(shape.running_sums(self.inputs[source]), self.edges, shape.delay)

    @cached_property
    def catalogue(self) -> tuple[list[Shape], list[Floats]]:
        """First-order and integrating shapes on a coarse grid, with each input's responses through them."""
        delays = np.geomspace(1, 1 + self.longest_delay, 24) - 1
        bases = [(LAG, lag) for lag in np.geomspace(0.5, self.longest_lag, 12)] + [(INTEGRATOR, 1.0)]
        responses = []
        for signal in self.inputs:
            sums = (Shape.of(kind, 0, lag).running_sums(signal) for kind, lag in bases)
            responses.append(np.vstack([block_means(each, self.edges, d) for each in sums for d in delays]))
        return [Shape.of(kind, delay, lag) for kind, lag in bases for delay in delays], responses
