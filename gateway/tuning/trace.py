"""Evenly sampled signals of one unit."""

from dataclasses import dataclass

import numpy as np

from gateway.tuning.arrays import Floats

CHANNELS = ("sp", "pv", "op", "load", "auto")
NOISE_GROWTH = 1.6
"""Over twice the lag, filtered noise differs at most √2 times as much, and smooth movement 2.8 to 4 times."""
LONGEST_LAG = 16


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
    """The standard deviation of the noise in each column, also where it is filtered, quantised or held."""
    return np.apply_along_axis(_noise_of, 0, values)


def white_noise_level(values: Floats) -> Floats:
    """The part that is new in each sample, from second differences so that trends drop out."""
    curvature = np.diff(values, n=2, axis=0)
    robust = np.median(np.abs(curvature), axis=0) / 0.6745
    # A coarsely quantised signal mostly repeats itself, which makes the median zero.
    return np.where(robust > 0, robust, curvature.std(axis=0)) / np.sqrt(6)


def update_period(values: Floats) -> int:
    """The samples between updates of one signal: 1 unless it changes only at regular intervals."""
    gaps = np.diff(np.flatnonzero(np.diff(values)))
    if not gaps.size or gaps.min() == 1:
        return 1
    # An update may come a sample late, or repeat the value.
    regular = gaps[gaps <= gaps.min() + 1]
    return int(regular.max()) if 2 * len(regular) > len(gaps) else 1


def _noise_of(values: Floats) -> float:
    period = update_period(values)
    updates = values[(len(values) - 1) % period :: period] if len(values) > 2 * period else values
    resolution, lag = _resolution(updates), 1
    level = _scatter(updates, lag, resolution)
    # Filtered noise shows in full only between samples that lie further apart than the filter remembers.
    while 2 * lag <= min(LONGEST_LAG, len(updates) / 5):
        wider = _scatter(updates, 2 * lag, resolution)
        chance = 1 / np.sqrt(len(updates)) if lag == 1 else 0.0
        if not level * (1 + chance) < wider < level * NOISE_GROWTH:
            break
        level, lag = wider, 2 * lag
    if lag == 1 and not resolution:
        return float(white_noise_level(updates))
    return max(level, resolution / np.sqrt(12))


def _resolution(values: Floats) -> float:
    """The step between the levels of a quantised signal; 0 for any other."""
    changes = np.abs(np.diff(values))
    steps = changes[changes > 0]
    if not 2 <= len(steps) < len(changes):
        return 0.0
    counts = steps / steps.min()
    return float(steps.min()) if np.abs(counts - counts.round()).max() < 0.05 and np.median(counts) < 10 else 0.0


def _scatter(values: Floats, lag: int, resolution: float) -> float:
    """The noise that second differences over `lag` samples show, without the few that a step makes."""
    sizes = np.abs(values[2 * lag :] - 2 * values[lag:-lag] + values[: -2 * lag])
    usual = sizes[sizes <= 6 * np.median(sizes) + 2.5 * resolution]
    return float(np.sqrt(np.mean(usual**2) / 6))


def thinned(values: Floats, buckets: int = 600) -> tuple[Floats, Floats]:
    """For plotting: the positions and values of each bucket's lowest and highest sample, so that no peak is lost."""
    width = -(-len(values) // buckets)
    if width <= 2:
        return np.arange(len(values), dtype=float), values
    grid = np.pad(values, (0, -len(values) % width), "edge").reshape(-1, width)
    starts = np.arange(len(grid)) * width
    kept = np.unique(np.minimum([starts + grid.argmin(axis=1), starts + grid.argmax(axis=1)], len(values) - 1))
    return kept.astype(float), values[kept]
