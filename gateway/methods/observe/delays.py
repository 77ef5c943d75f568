"""How much longer each loop's delay could be.

Gentle control shows well the sum of a plant's delay and lags, but hardly how it is split, and draws around the best fit
miss that. A session's trials find it out. Advice has none, so each longer delay that still fits becomes a rival model.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from gateway.tuning.arrays import Floats
from gateway.tuning.identify.elements import Row
from gateway.tuning.identify.estimate import NEAREST, RULED_OUT, Estimate
from gateway.tuning.identify.likelihood import Fit, Likelihood
from gateway.tuning.identify.observations import Observations
from gateway.tuning.robust.loop import is_stable
from gateway.tuning.settings import Settings

LONGER = (0.25, 0.5, 1.0, 1.5, 2.0, 3.0, 5.0, 8.0)
"""What is added to a delay, over the dead time."""


@dataclass(frozen=True)
class _Floored(Fit):
    floors: Floats = field(kw_only=True)

    def ranges(self, data: Observations) -> Floats:
        low, high, typical = super().ranges(data)
        return np.array([np.clip(self.floors, low, high), high, typical])


def with_longer_delays(estimate: Estimate, data: Observations, running: Settings, link_delay: float) -> Estimate:
    assert estimate.fit
    fit, likelihood, rivals = estimate.fit, Likelihood(data), list(estimate.rivals)
    likelihood = likelihood.coupled_by(fit)
    best, widening = likelihood.deviance(fit), likelihood.uncertainty(fit)[1]
    for place in range(len(fit.parts)):
        for later, deviance in _ever_later(likelihood, fit, place):
            distance = float(np.sqrt(max((deviance - best) / widening, NEAREST**2)))
            model = later.model(data).delayed(link_delay)
            if distance >= RULED_OUT or not is_stable(model, running):
                break
            rivals.append((model, distance))
    return replace(estimate, rivals=tuple(rivals))


def _ever_later(likelihood: Likelihood, fit: Fit, place: int) -> Iterator[tuple[Fit, float]]:
    """The best fit, with its deviance, for each least delay of one loop's own path."""
    first = fit.parts[place]
    if not isinstance(first, Row) or not (start := first.paths[first.row]):
        return
    dead = fit.dead_times(likelihood.data)[first.row] + 1
    for share in LONGER:
        row = fit.parts[place]
        assert isinstance(row, Row)
        own = replace(row.paths[row.row] or start, delay=start.delay + share * dead)
        moved = Fit((*fit.parts[:place], row.with_path(row.row, own), *fit.parts[place + 1 :]), fit.valves)
        floors = np.where(moved.values != fit.values, moved.values, -np.inf)
        fit, deviance = likelihood.polished(_Floored(moved.parts, moved.valves, floors=floors), rounds=8)
        yield fit, deviance
