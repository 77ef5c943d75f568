"""Coordinates in which to search."""

import numpy as np

from gateway.tuning.arrays import Floats
from gateway.tuning.settings import Box, Parameter, Settings


class Space:
    """The free numbers of a box. One unit is a factor of e for a gain or period, and the whole range for b.

    The scale turns linear near zero, so that a gain can start at zero or, off the diagonal, change sign.
    """

    def __init__(self, limits: Box, running: Settings) -> None:
        self.parameters = limits.free_parameters()
        self._limits, self._running = limits, running
        self._knees = np.array([self._knee(parameter) for parameter in self.parameters])
        self.low, self.high = self.locate(limits.low), self.locate(limits.high)

    def locate(self, settings: Settings) -> Floats:
        return np.arcsinh(np.array([settings[parameter] for parameter in self.parameters]) / self._knees)

    def settings(self, point: Floats) -> Settings:
        values = zip(self.parameters, (self._knees * np.sinh(point)).tolist(), strict=True)
        return self._limits.clip(self._running).with_values(values)

    def slopes(self, point: Floats) -> Floats:
        """d parameter / d coordinate."""
        return self._knees * np.cosh(point)

    def between(self, start: Settings, end: Settings, share: float) -> Settings:
        return self.settings((1 - share) * self.locate(start) + share * self.locate(end))

    def _knee(self, parameter: Parameter) -> float:
        near, far = sorted(abs(end[parameter]) for end in (self._limits.low, self._limits.high))
        if parameter.name == "b":
            return 1.0
        if parameter.row != parameter.col:
            own = abs(self._running[parameter._replace(col=parameter.row)])
            return min(own, far / 4) or far / 20
        return max(near, abs(self._running[parameter]) / 10) or far / 200
