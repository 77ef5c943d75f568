"""Plant data prepared for fitting: averaged over blocks."""

import copy
from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from gateway.tuning.arrays import Floats
from gateway.tuning.identify.shapes import INTEGRATOR, LAG, Shape, block_means
from gateway.tuning.trace import Trace, noise_level

BLOCK_GROWTH = 8
"""A block is this many times shorter than the time since the last step, so that edges keep their detail."""


def _edges(events: Sequence[int], samples: int, window: int) -> NDArray[np.int64]:
    edges = [0]
    for start, stop in pairwise(sorted({0, *events, samples})):
        while edges[-1] < stop:
            length = min(max((edges[-1] - start) // BLOCK_GROWTH, 1), max(window // 100, 1))
            edges.append(min(edges[-1] + length, stop))
    return np.array(edges, dtype=np.int64)


class Record:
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
        """Blocks lie between `edges`. A step's response mostly plays out within `window` samples."""
        self.inputs, self.step, self.window, self.drifts = np.ascontiguousarray(inputs), step, window, drifts
        self.edges, self.lengths = edges, np.diff(edges).astype(float)
        self.weights = self.lengths
        """How many real samples each block holds."""
        self.raw_outputs = outputs - outputs[:, : max(window // 10, 1)].mean(axis=1, keepdims=True)
        self.outputs = np.add.reduceat(self.raw_outputs, self.edges[:-1], axis=1) / self.lengths
        self.noise = noise_level(outputs.T)
        self.bends, self._straight = np.zeros(len(inputs)), self.inputs
        self.room = np.array([self.inputs.min(axis=1) - 1e-30, self.inputs.max(axis=1) + 1e-30])
        """How far each input could move, down and up."""

    @classmethod
    def from_trace(cls, trace: Trace, op_limits: Floats, scan: float, hold: float) -> "Record":
        """The trace must start with the unit at rest."""
        # A load or a manual output is written just after a sample, so it acts before it shows. A controller
        # that scans faster than it is read moves its output somewhere between two samples.
        early = np.where(trace.auto[1:], max(1 - scan / trace.step, 0) / 2, 1.0)
        applied = np.clip(trace.op[:-1] + early * np.diff(trace.op, axis=0) + trace.load[1:], *op_limits)
        events = [event - 1 for event in trace.events()]
        window = round(hold / trace.step)
        rest = applied[: max(events[0] if events else 1, 1)].mean(axis=0)
        record = cls((applied - rest).T, trace.pv[:-1].T, trace.step, _edges(events, len(applied), window), window)
        record.room = op_limits - rest + np.outer([-1e-3, 1e-3], np.ptp(op_limits, axis=0))
        return record

    def bent(self, bends: Floats) -> "Record":
        """The same record, with the inputs as they act through curved valves."""
        twin = copy.copy(self)
        twin.__dict__.pop("catalogue", None)
        twin.bends, twin.inputs = bends, self._straight / (1 + bends[:, None] * self._straight)
        return twin

    @property
    def longest_delay(self) -> float:
        return 0.75 * self.window

    @property
    def longest_lag(self) -> float:
        """Anything slower cannot be told from an integrator."""
        return 5.0 * self.window

    def responses(self, source: int, shape: Shape) -> Floats:
        """Block means of one element's responses: shape (columns, blocks)."""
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
