"""Measures of a response, and the weighted cost made of them."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy.ndimage import uniform_filter1d

from gateway.tuning.arrays import Floats
from gateway.tuning.settings import Settings
from gateway.tuning.trace import Trace

METRICS = ("iae", "ise", "itae", "tv", "settling", "overshoot")
IAE, ISE, ITAE, TV, SETTLING, OVERSHOOT = range(len(METRICS))
MEAN_ABS = np.sqrt(2 / np.pi)
"""E|x| of a standard normal x."""
SETTLING_BAND = 0.02
SMALLEST_OVERSHOOT = 0.05
"""A baseline with no overshoot would make any overshoot infinitely costly."""


def output_jitter(settings: Settings, noise: Floats) -> Floats:
    """The standard deviation of each output's move per execution that measurement noise alone causes."""
    dt = settings.dt[:, None]
    rate = settings.kd / (dt + settings.tf[:, None])
    taps = (settings.kp + settings.ki * dt + rate, settings.kp + 2 * rate, rate)
    return np.sqrt(np.sum([tap**2 for tap in taps], axis=0) @ noise**2)


def _blurred(values: Floats, noise: Floats) -> Floats:
    """Close to E|value + noise|, and smooth."""
    floor = np.maximum(MEAN_ABS * noise, 1e-300)
    size = np.abs(values)
    return size + np.maximum(2 * floor - size, 0) ** 2 / (4 * floor)


@dataclass(frozen=True)
class Objective:
    """cost = Σ weights · metrics / reference, over an array of shape (metrics, loops)."""

    weights: Floats
    reference: Floats
    """0 where the baseline experiment has yet to supply the value."""
    noise: Floats
    """The standard deviation of each PV's measurement noise."""
    band: Floats
    """The error within which a loop counts as settled."""
    op_span: Floats | None = None
    """When given, errors are relative to the setpoint and travel to this span: NIAE and NTV."""

    def cost(self, metrics: Floats) -> float:
        return float(np.sum(self.weights * metrics / self.reference) / self.weights.sum())

    def loop_errors(self, metrics: Floats) -> Floats:
        """Each loop's weighted error measures, leaving out its travel; IAE where it weights none."""
        weights = self.weights.copy()
        weights[TV] = 0
        weights[IAE] += ~weights.any(axis=0)
        return np.sum(weights * metrics / self.reference, axis=0)

    def referred_to(self, metrics: Floats, *, pooled: bool = False) -> "Objective":
        """Fills the missing references. Pooled: all loops share each metric's mean, so that sums compare."""
        typical = np.broadcast_to(metrics.mean(axis=1, keepdims=True), metrics.shape) if pooled else metrics
        floor = np.full(metrics.shape, 1e-30)
        floor[OVERSHOOT] = SMALLEST_OVERSHOOT
        floor[SETTLING] += 0.05 * metrics[SETTLING].max()
        return replace(self, reference=np.where(self.reference > 0, self.reference, np.maximum(typical, floor)))

    def measure(self, trace: Trace, settings: Settings) -> Floats:
        """The metrics of a recorded experiment. The trace's first sample precedes the first step."""
        moves = np.abs(np.diff(trace.op, axis=0))
        # A controller that runs faster than the gateway samples makes moves that the trace does not show.
        unseen = np.maximum(trace.step / settings.dt - 1, 0) * MEAN_ABS * output_jitter(settings, self.noise)
        return self._metrics(trace, np.abs(trace.error[1:]), moves + unseen, every=True)

    def expect(self, trace: Trace, settings: Settings) -> Floats:
        """The metrics to expect of a noise-free simulated trace once noise is added; unweighted ones may be 0."""
        jitter = output_jitter(settings, self.noise) * trace.step / settings.dt
        moves = _blurred(np.diff(trace.op, axis=0), jitter)
        return self._metrics(trace, _blurred(trace.error[1:], self.noise), moves, every=False)

    def _metrics(self, trace: Trace, errors: Floats, moves: Floats, *, every: bool) -> Floats:
        wanted = (self.weights.sum(axis=1) > 0) | every
        if self.op_span is not None:
            errors, moves = errors / np.maximum(np.abs(trace.sp[1:]), 1e-30), moves / self.op_span
        ones = np.ones(len(errors))
        metrics = np.zeros_like(self.weights)
        metrics[IAE], metrics[TV] = trace.step * ones @ errors, ones @ moves
        if wanted[ISE]:
            metrics[ISE] = trace.step * ones @ errors**2
        if not wanted[[ITAE, SETTLING, OVERSHOOT]].any():
            return metrics
        windows = list(pairwise([*trace.events(), len(trace)]))
        for start, stop in windows:
            metrics[ITAE] += trace.step**2 * np.arange(stop - start) @ errors[start - 1 : stop - 1]
        if wanted[[SETTLING, OVERSHOOT]].any():
            for start, stop in windows:
                metrics[[SETTLING, OVERSHOOT]] += self._shape_of(trace[start - 1 : stop])
        return metrics

    def _shape_of(self, window: Trace) -> Floats:
        """Settling time and overshoot (a share of the step) of the response to one step."""
        error = window.error[1:]
        width = max(len(error) // 50, 1) if np.any(4 * self.noise > self.band) else 1
        error = uniform_filter1d(error, width, axis=0, mode="nearest")
        excess = np.abs(error) - np.maximum(self.band, 4 * self.noise / np.sqrt(width))
        result = np.zeros((2, error.shape[1]))
        for loop, step in enumerate(window.sp[1] - window.sp[0]):
            outside = np.flatnonzero(excess[:, loop] > 0)
            if len(outside):
                last = outside[-1]
                here, after = excess[last, loop], excess[min(last + 1, len(error) - 1), loop]
                result[0, loop] = window.step * (last + (here / (here - after) if after < here else 1.0))
            if step:
                result[1, loop] = max(np.max(-error[:, loop] / step), 0.0)
        return result
