"""Evenly sampled signals of one unit."""

from dataclasses import dataclass

import numpy as np

from gateway.tuning.arrays import Floats

CHANNELS = ("sp", "pv", "op", "load", "auto")


@dataclass(frozen=True)
class Trace:
    """`data` has shape (samples, channels, loops); `step` is the time between samples."""

    step: float
    data: Floats

    def __len__(self) -> int:
        return len(self.data)

    def __getitem__(self, samples: slice) -> "Trace":
        return Trace(self.step, self.data[samples])

    @property
    def sp(self) -> Floats:
        return self.data[:, 0]

    @property
    def pv(self) -> Floats:
        return self.data[:, 1]

    @property
    def op(self) -> Floats:
        return self.data[:, 2]

    @property
    def load(self) -> Floats:
        return self.data[:, 3]

    @property
    def auto(self) -> Floats:
        """1 in auto, 0 in manual."""
        return self.data[:, 4]

    @property
    def error(self) -> Floats:
        return self.sp - self.pv

    def resting_level(self) -> Floats:
        """Where each PV should rest: at its setpoint in auto, and at its own mean in manual."""
        return np.where(self.auto[-1], self.sp[-1], self.pv.mean(axis=0))

    def events(self) -> list[int]:
        """The samples at which a setpoint, a load or a manual output first shows a new value."""
        moved = np.diff(self.sp, axis=0) * self.auto[1:] != 0
        moved |= np.diff(self.load, axis=0) != 0
        moved |= np.diff(self.op, axis=0) * (1 - self.auto[1:]) != 0
        return (np.flatnonzero(moved.any(axis=1)) + 1).tolist()


def noise_level(values: Floats) -> Floats:
    """The standard deviation of white noise in each column, from second differences so that trends drop out."""
    curvature = np.diff(values, n=2, axis=0)
    robust = np.median(np.abs(curvature), axis=0) / 0.6745
    # A coarsely quantised signal mostly repeats itself, which makes the median zero.
    return np.where(robust > 0, robust, curvature.std(axis=0)) / np.sqrt(6)


def thinned(values: Floats, buckets: int = 600) -> tuple[Floats, Floats]:
    """For plotting: the positions and values of each bucket's lowest and highest sample, so that no peak is lost."""
    width = -(-len(values) // buckets)
    if width <= 2:
        return np.arange(len(values), dtype=float), values
    grid = np.pad(values, (0, -len(values) % width), "edge").reshape(-1, width)
    starts = np.arange(len(grid)) * width
    kept = np.unique(np.minimum([starts + grid.argmin(axis=1), starts + grid.argmax(axis=1)], len(values) - 1))
    return kept.astype(float), values[kept]
