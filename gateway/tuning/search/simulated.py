"""The cost of simulated responses: to disturbances that cannot be stepped on demand, or to the site's steps."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Self

import numpy as np

from gateway.tuning.arrays import Floats
from gateway.tuning.costs import Objective
from gateway.tuning.settings import Settings
from gateway.tuning.simulation import Simulation


class SimulatedCost:
    def __init__(
        self, simulations: Sequence[Simulation], objective: Objective, baseline: Settings, pooled: bool
    ) -> None:
        self._simulations, self._objective = simulations, objective
        metrics = self._metrics(baseline)
        self._objective = objective.referred_to(metrics, pooled=pooled)
        self._baseline_cost = self._objective.cost(metrics)
        parts = objective.weights * metrics / self._objective.reference
        self.shares = parts / parts.sum()
        """What each measure of each loop makes up of the baseline's cost."""

    @classmethod
    def of_upsets(
        cls, simulations: Sequence[Simulation], objective: Objective, baseline: Settings, pooled: bool
    ) -> Self | None:
        """The site's references are for its steps, so each measure is divided by the baseline's instead."""
        unreferenced = replace(objective, reference=np.zeros_like(objective.reference))
        return cls(simulations, unreferenced, baseline, pooled) if simulations else None

    def __call__(self, settings: Settings) -> float:
        """1 for the baseline."""
        return self._objective.cost(self._metrics(settings)) / self._baseline_cost

    def _metrics(self, settings: Settings) -> Floats:
        return np.sum([self._objective.expect(each.run(settings), settings) for each in self._simulations], axis=0)
