"""The bounds that a response should keep, and their scaling to the event that triggers them."""

from dataclasses import dataclass

import numpy as np

from gateway.tuning.arrays import Floats

NARROWING = (1 / 6, 1 / 2)
"""An envelope narrows from its early bounds to its final band between these shares of its span."""
RELAXATION = 2.0
"""The paper's α: a load envelope leaves room for twice the disturbance that is seen when it triggers."""


@dataclass(frozen=True)
class Envelope:
    """Bounds on PV − setpoint, for each loop. `start` and `span` count samples."""

    kind: str
    start: int
    span: int
    low: Floats
    high: Floats
    band: Floats

    @property
    def end(self) -> int:
        return self.start + self.span

    def correction(self, now: int, deviation: Floats) -> Floats:
        """How far each deviation from sample `now` on must move to lie inside; 0 where it does."""
        age = (now - self.start + np.arange(len(deviation))) / self.span
        narrowed = np.interp(age, NARROWING, (0.0, 1.0))[:, None]
        low = (1 - narrowed) * self.low - narrowed * self.band
        high = (1 - narrowed) * self.high + narrowed * self.band
        return np.asarray(np.clip(deviation, low, high) - deviation)


@dataclass(frozen=True)
class Specification:
    """The nominal envelopes. Arrays are in each PV's units; `overshoot` and `servo_band` are shares of a step."""

    span: int
    threshold: Floats
    load_peak: Floats
    nominal_step: Floats
    overshoot: float
    servo_band: float
    scale_limits: tuple[float, float]

    def for_setpoints(self, start: int, changes: Floats) -> Envelope:
        """Loops whose setpoints stay get the load envelope, scaled by the largest change."""
        size, moved = np.abs(changes), changes != 0
        peak = self._peaks(float(np.max(size / self.nominal_step)))
        band = np.maximum(self.servo_band * size, self.threshold)
        behind = np.where(moved, size + band, peak)
        beyond = np.where(moved, np.maximum(self.overshoot * size, band), peak)
        rising = changes > 0
        return Envelope(
            "servo", start, self.span, -np.where(rising, behind, beyond), np.where(rising, beyond, behind), band
        )

    def for_load(self, start: int, deviation: Floats, disturbance: Floats) -> Envelope | None:
        """None while every predicted deviation is within its threshold. The worst loop sets the scale."""
        excess = np.abs(deviation).max(axis=0) / self.threshold
        if excess.max() <= 1:
            return None
        worst = int(excess.argmax())
        peak = self._peaks(RELAXATION * abs(disturbance[worst]) / self.load_peak[worst])
        low, high = -peak, peak.copy()
        rebound = max(self.overshoot * peak[worst], self.threshold[worst])
        if disturbance[worst] > 0:
            low[worst] = -rebound
        else:
            high[worst] = rebound
        return Envelope("load", start, self.span, low, high, self.threshold)

    def _peaks(self, scale: float) -> Floats:
        return np.maximum(float(np.clip(scale, *self.scale_limits)) * self.load_peak, self.threshold)
