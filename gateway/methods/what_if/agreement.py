"""Whether a plant still answers as its stored model does.

The model runs in closed loop on the test's own moves, which no load can bias. A factor on each output's gain and a
shift of each PV's delay are fitted to what it leaves unexplained, after whitening.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import least_squares
from scipy.signal import lfilter

from gateway.tuning.arrays import Floats
from gateway.tuning.experiment import Experiment
from gateway.tuning.model import Model
from gateway.tuning.settings import Settings
from gateway.tuning.simulation import OperatingPoint, Simulation
from gateway.tuning.trace import Trace

SAME, NEAR = 0.2, 0.5
"""A log of gain, or radians at the bandwidth: a plant agrees if it may be the same, and surely is near."""
DEVIATIONS = 2.5
WIDEST = 2.0
FIRST_LAGS = (0.0, -0.25, 0.25, 0.5, 0.75, 1.0)
NOISE_ORDER = 6
NUDGE = 0.01


@dataclass(frozen=True)
class Drift:
    """Shape (2, loops): the log of each output's gain over the model's, then each PV's further phase lag."""

    values: Floats
    doubts: Floats

    @property
    def agrees(self) -> bool:
        return bool(np.all(np.abs(self.values) + self.doubts < NEAR)) and not self.differs

    @property
    def differs(self) -> bool:
        return bool(np.any(np.abs(self.values) - self.doubts > SAME))

    def in_words(self, names: tuple[str, ...]) -> str:
        """The surest difference; or else the largest that cannot be ruled out."""
        sizes = np.abs(self.values) + (-1 if self.differs else 1) * self.doubts
        kind, loop = np.unravel_index(np.argmax(sizes), sizes.shape)
        ends = self.values[kind, loop] + np.array([-1, 1]) * min(self.doubts[kind, loop], WIDEST)
        if kind:
            return "{} lags the model by {:.0f}° to {:.0f}° at its bandwidth".format(names[loop], *np.degrees(ends))
        return "the gain of {} is {:.2f} to {:.2f} times the model's".format(names[loop], *np.exp(ends))


def drift_of(model: Model, trace: Trace, settings: Settings, bandwidths: Floats) -> Drift:
    """`trace` is a test on `settings`, from rest. `bandwidths` are where each loop's model matters most."""
    moves = trace.sp - trace.sp[0], trace.load - trace.load[0]
    # Limits keep a guess that is unstable from overflowing.
    point = replace(OperatingPoint.unlimited(model.size), op_limits=np.outer([-1e9, 1e9], np.ones(model.size)))

    def unexplained(values: Floats) -> Floats:
        gains, lags = values.reshape(2, -1)
        plant = Simulation(_drifted(model, np.exp(gains), lags / bandwidths), Experiment((), 0.0), point, trace.step)
        rest = trace.pv - plant.driven(settings, *moves).pv
        return rest - rest.mean(axis=0)

    def whitened(values: Floats, filters: list[Floats]) -> Floats:
        columns = zip(filters, unexplained(values).T, strict=True)
        return np.concatenate([lfilter(taps, 1.0, column)[NOISE_ORDER:] for taps, column in columns])

    def slopes(values: Floats, filters: list[Floats]) -> Floats:
        here = whitened(values, filters)
        return np.transpose([whitened(each, filters) - here for each in values + NUDGE * np.eye(len(values))]) / NUDGE

    # From a delay that is far off, a descent ends at a gain near zero instead.
    starts = [np.repeat([0.0, lag], model.size) for lag in FIRST_LAGS]
    best = np.argmax([[_whitener(column)[0] for column in unexplained(start).T] for start in starts], axis=0)
    # No delay can shrink below zero. A fit may stray there, where nothing changes any more.
    own_delays = np.array([own.delay if (own := row[i]) else 0.0 for i, row in enumerate(model.elements)])
    least = np.concatenate([np.full(model.size, -WIDEST), -own_delays * bandwidths])
    values = np.concatenate([np.zeros(model.size), np.take(FIRST_LAGS, best)])
    values[values < least] = 0.0
    for _ in range(3):
        filters = [_whitener(column) for column in unexplained(values).T]
        fit = least_squares(whitened, values, slopes, (-WIDEST, WIDEST), args=(filters,), max_nfev=6, xtol=1e-2)
        values = np.maximum(fit.x, least)
    jacobian = slopes(values, filters)
    covariance = np.linalg.inv(jacobian.T @ jacobian + 1e-6 * np.eye(len(values))) * np.mean(fit.fun**2)
    return Drift(values.reshape(2, -1), DEVIATIONS * np.sqrt(np.diag(covariance)).reshape(2, -1))


def _drifted(model: Model, gains: Floats, delays: Floats) -> Model:
    return Model.of(
        [
            [
                e and replace(e, num=tuple(gain * each for each in e.num), delay=max(e.delay + delay, 0.0))
                for e, gain in zip(row, gains.tolist(), strict=True)
            ]
            for row, delay in zip(model.elements, delays.tolist(), strict=True)
        ]
    )


def _whitener(values: Floats) -> Floats:
    """The taps of a filter that leaves white noise of unit variance."""
    windows = np.lib.stride_tricks.sliding_window_view(values, NOISE_ORDER + 1)[:, ::-1]
    taps = np.concatenate([[1.0], -np.linalg.lstsq(windows[:, 1:], windows[:, 0])[0]])
    return taps / (np.std(windows @ taps) + 1e-12)
