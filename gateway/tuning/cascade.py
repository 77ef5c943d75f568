"""How a cascade's inner loop bears on its outer one.

The outer controller's plant holds the inner closed loop T as a factor. So a model of it that was identified on one set
of inner settings gives the plant on any other: times T(other) / T(identified), in which the inner delay cancels.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gateway.tuning.arrays import Floats
from gateway.tuning.identify.estimate import Estimate
from gateway.tuning.model import Element, Model
from gateway.tuning.performance import Figures
from gateway.tuning.robust.loop import on_axis
from gateway.tuning.settings import Settings
from gateway.tuning.signoff import Signoff

NOISE_POINTS = 400


@dataclass(frozen=True)
class InnerLoop:
    """Its plant, and its settings before the session and while the outer loop is tested. Settings are of one loop."""

    plant: Element
    old: Settings
    new: Settings

    def outer_plant(self, identified: Model, settings: Settings) -> Model:
        """`identified` is the outer loop's plant on the new settings."""
        if settings == self.new or (element := identified.elements[0][0]) is None:
            return identified
        (top, bottom), (new_top, new_bottom) = self._closed(settings), self._closed(self.new)
        num, den = (
            np.polymul(own, np.polymul(*factors))
            for own, factors in ((element.num, (top, new_bottom)), (element.den, (bottom, new_top)))
        )
        return Model.of([[Element(tuple((num / den[0]).tolist()), tuple((den / den[0]).tolist()), element.delay)]])

    def as_it_was(self, outer: Estimate) -> Estimate:
        """The outer loop's models, on the old inner settings."""
        model, *others = (self.outer_plant(each, self.old) for each in outer.models)
        peers, rivals = others[: len(outer.peers)], others[len(outer.peers) :]
        return replace(
            outer, model=model, peers=tuple(peers), rivals=tuple(zip(rivals, outer.spread.distances, strict=True))
        )

    def valve_noise(self, settings: Settings, outer_model: Model, outer: Settings, noise: float) -> float:
        """The standard deviation at the valve that the outer PV's `noise` causes, with both loops closed."""
        frequencies = np.pi / outer.dt[0] * np.geomspace(1e-4, 1, NOISE_POINTS)
        s = on_axis(frequencies)
        controller = outer.response(s)[:, 0, 0]
        plant = self.outer_plant(outer_model, settings).sampled_response(s, outer.dt[0])[:, 0, 0]
        power = np.abs(controller / (1 + controller * plant) * self.valve_gains(settings, frequencies)) ** 2
        return float(noise * np.sqrt(np.trapezoid(power, frequencies) / frequencies[-1]))

    def valve_gains(self, settings: Settings, frequencies: Floats) -> Floats:
        """How far the valve moves for a unit of setpoint."""
        s, (top, bottom) = on_axis(frequencies), self._closed(settings)
        return np.abs(np.polyval(top, s) / np.polyval(bottom, s) * np.polyval(self._rational(settings)[1], s))

    def _closed(self, settings: Settings) -> tuple[Floats, Floats]:
        """T's numerator and denominator, without the plant's numerator, which no setting changes."""
        kp, ki, kd, b, dt, tf = (
            each.item() for each in (settings.kp, settings.ki, settings.kd, settings.b, settings.dt, settings.tf)
        )
        # The sum includes the present sample, which acts as a little more gain.
        lead, (num, den) = ki * dt / 2, self._rational(settings)
        smoothing, integrator = [tf + dt / 2, 1.0] if kd else [1.0], [1.0, 0.0] if ki else [1.0]
        terms = slice(len(integrator))
        feedback = np.polymul([kp + lead, ki][terms], smoothing)
        feedback = np.polyadd(feedback, np.polymul([kd, 0.0], integrator))
        poles = np.polyadd(np.polymul(np.polymul(integrator, smoothing), den), np.polymul(feedback, num))
        zeros = np.polymul([b * kp + lead, ki][terms], smoothing)
        return np.asarray(zeros, dtype=float), np.trim_zeros(np.asarray(poles, dtype=float), "f")

    def _rational(self, settings: Settings) -> tuple[Floats, Floats]:
        """The plant behind its hold, with the delay as a second-order Padé fraction."""
        delay = self.plant.delay + settings.dt[0] / 2
        num, den = ([delay**2 / 12, sign * delay / 2, 1.0] for sign in (-1, 1))
        return np.polymul(self.plant.num, num), np.polymul(self.plant.den, den)


@dataclass(frozen=True)
class OuterSignoff(Signoff):
    """Compares outer settings over the new inner ones with what ran before the session: old outer over old inner."""

    inner: InnerLoop

    @cached_property
    def before(self) -> Figures:
        then = self.inner.as_it_was(self.estimate)
        return Signoff(then, self.aim, self.running, self.limits, self.hold, self.noise).before
