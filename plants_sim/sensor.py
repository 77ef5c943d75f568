"""What lies between a noisy measurement and the PV that the controller sees."""

import math
from dataclasses import dataclass

from plants_sim.timing import in_scans


@dataclass(frozen=True)
class SensorSetup:
    """The stages act in this order, and 0 leaves one out."""

    filter: float = 0.0
    """The time of a first-order lag, in the site's time unit."""
    period: float = 0.0
    """The time between an analyser's results."""
    resolution: float = 0.0
    """In PV units."""


class Sensor:
    def __init__(self, setup: SensorSetup, scan: float, rest: float) -> None:
        self._kept = math.exp(-scan / setup.filter) if setup.filter else 0.0
        self._period, self._resolution = max(in_scans(setup.period, scan), 1.0), setup.resolution
        self._filtered, self._waited = rest, 0.0
        self.shown = self._rounded(rest)

    def next_scan(self, measured: float) -> float:
        self._filtered = measured + self._kept * (self._filtered - measured)
        self._waited += 1
        if self._waited >= self._period:
            # The remainder keeps, on average, a period that is no whole number of scans.
            self._waited -= self._period
            self.shown = self._rounded(self._filtered)
        return self.shown

    def _rounded(self, value: float) -> float:
        return round(value / self._resolution, 0) * self._resolution if self._resolution else value
