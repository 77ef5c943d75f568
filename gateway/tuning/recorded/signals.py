"""A record's uneven and compressed rows, put on one even grid. Times are in seconds."""

from dataclasses import dataclass
from typing import Literal, NamedTuple, Self

import numpy as np
from scipy.interpolate import PchipInterpolator

from gateway.tuning.arrays import Floats
from gateway.tuning.identify.estimate import IdentificationError
from gateway.tuning.recorded.runs import Mask, Samples

FEWEST_VALUES, MOST_SAMPLES = 12, 4_000_000
GAP = 5.0
"""A regularly sampled PV is unknown this many of its intervals away from a value."""


class Storage(NamedTuple):
    """How the historian kept one signal."""

    kind: Literal["regular", "swinging door", "deadband"]
    interval: float
    """The usual time between values; of a compressed signal, the shortest."""
    tolerance: float = 0.0
    """About how far the signal may have strayed from what was kept."""

    @classmethod
    def of(cls, times: Floats, values: Floats) -> Self:
        intervals, changes = np.diff(times), np.abs(np.diff(values))
        if len(intervals) < 2:
            return cls("regular", float(intervals.sum()) or np.inf)
        short, usual, long = np.percentile(intervals, [10, 50, 90])
        # Noise near the tolerance keeps most rows, so the rarer long intervals count too; a few gaps do not.
        if long < 2.5 * short and np.count_nonzero(intervals > 2.5 * usual) < max(0.03 * len(intervals), 4):
            return cls("regular", float(usual))
        shortest = float(np.percentile(intervals, 2, method="lower"))
        # A deadband keeps a value only once it has changed enough, or repeats it to show that it is alive.
        moved, waited = changes[:-1][changes[:-1] > 0], intervals[:-1][changes[:-1] > 0] > 1.5 * shortest
        if len(moved) and waited.any():
            least = float(np.percentile(moved, 3, method="lower"))
            cornered = np.any(changes[:-1] == 0) and intervals[np.argmax(changes)] < 1.5 * shortest
            if least > 0.4 * np.median(moved[waited]) and not cornered:
                return cls("deadband", shortest, least * float(np.ptp(values) > 6 * least))
        # A smooth curve through the same points shows how much the straight lines cut off.
        middles = PchipInterpolator(times, values)(times[1:] - intervals / 2)
        return cls(
            "swinging door", shortest, float(np.percentile(np.abs(middles - (values[1:] + values[:-1]) / 2), 90))
        )


@dataclass(frozen=True)
class Evenly:
    """Signals have shape (signals, samples). An output holds its value until the next sample."""

    start: float
    step: float
    ops: Floats
    pvs: Floats
    known: Mask
    """Where every PV was really measured nearby."""
    storage: tuple[Storage, ...]
    """Of the outputs, then of the PVs."""
    sps: tuple[Floats | None, ...]
    autos: tuple[Mask | None, ...]
    """For each output, where the record has them: its loop's setpoint, and whether it was in auto."""

    @classmethod
    def of(cls, times: Floats, ops: Floats, pvs: Floats, sps: list[Floats | None], autos: list[Floats | None]) -> Self:
        """From rows with NaN for what is missing. Raises IdentificationError."""

        def kept(signal: Floats) -> tuple[Floats, Floats]:
            good = np.isfinite(signal)
            return (times, signal) if good.all() else (times[good], signal[good])

        outputs, measured = [kept(op) for op in ops], [kept(pv) for pv in pvs]
        if min(len(at) for at, _ in measured) < FEWEST_VALUES or min(len(at) for at, _ in outputs) < 1:
            raise IdentificationError(f"a model needs at least {FEWEST_VALUES} good values of each PV")
        of_ops, of_pvs = ([Storage.of(*each) for each in group] for group in (outputs, measured))
        compressed = any(each.kind != "regular" for each in of_pvs)
        step = min(each.interval for each in of_pvs + (of_ops if compressed else []))
        step = max(step, (times[-1] - times[0]) / MOST_SAMPLES)
        edges = times[0] + step * np.arange(int((times[-1] - times[0]) / step + 1e-6) + 2)
        grid, known = edges[:-1], np.ones(len(edges) - 1, dtype=bool)

        def latest(at: Floats, values: Floats) -> Floats:
            return values[np.maximum(np.searchsorted(at, grid + 1e-6 * step, side="right") - 1, 0)]

        for (at, _), storage in zip(measured, of_pvs, strict=True):
            if storage.kind == "regular":
                after = np.clip(np.searchsorted(at, grid), 1, len(at) - 1)
                known &= at[after] - at[after - 1] <= GAP * storage.interval
                known &= (grid > at[0] - step) & (grid < at[-1] + step)
        held = [
            np.interp(grid, *each) if storage.kind == "swinging door" else _means(*each, edges)
            for each, storage in zip(outputs, of_ops, strict=True)
        ]
        read = [
            latest(*each) if storage.kind == "deadband" else np.interp(grid, *each)
            for each, storage in zip(measured, of_pvs, strict=True)
        ]
        return cls(
            float(times[0]),
            float(step),
            np.array(held),
            np.array(read),
            known,
            (*of_ops, *of_pvs),
            tuple(None if sp is None else latest(*kept(sp)) for sp in sps),
            tuple(None if auto is None else latest(*kept(auto)) > 0.5 for auto in autos),
        )

    def time(self, sample: float) -> float:
        return self.start + sample * self.step

    def samples(self, first: float, last: float) -> Samples:
        """From one time to another."""
        return np.arange(round((first - self.start) / self.step), round((last - self.start) / self.step) + 1)


def _means(at: Floats, values: Floats, edges: Floats) -> Floats:
    """Between the edges, of a signal that holds each value until the next. Exact where it does not change."""
    first = np.maximum(np.searchsorted(at, edges[:-1] + 1e-6 * (edges[1] - edges[0]), side="right") - 1, 0)
    means, changed = values[first], np.flatnonzero(np.diff(values)) + 1
    place = (at[changed] - edges[0]) / (edges[1] - edges[0])
    inside = (np.abs(place - np.round(place)) > 1e-6) & (place < len(means))
    changed, place = changed[inside], place[inside]
    np.add.at(means, place.astype(int), (values[changed] - values[changed - 1]) * (1 - place % 1))
    return means
