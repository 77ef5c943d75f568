"""The predicted response to disturbances that cannot be stepped on demand."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gateway.tuning.arrays import Floats
from gateway.tuning.costs import Objective
from gateway.tuning.settings import Settings
from gateway.tuning.simulation import Simulation


class Upsets:
    """Tuning on setpoint steps alone tends to give away disturbance rejection. This keeps it in the cost."""

    def __init__(
        self, simulations: Sequence[Simulation], objective: Objective, baseline: Settings, share: float, pooled: bool
    ) -> None:
        self.share, self._simulations = share, simulations
        self._objective = replace(objective, reference=np.zeros_like(objective.reference))
        metrics = self._metrics(baseline)
        self._objective = self._objective.referred_to(metrics, pooled=pooled)
        self._baseline_cost = self._objective.cost(metrics)

    def cost(self, settings: Settings) -> float:
        """1 for the baseline."""
        return self._objective.cost(self._metrics(settings)) / self._baseline_cost

    def _metrics(self, settings: Settings) -> Floats:
        return np.sum([self._objective.expect(each.run(settings), settings) for each in self._simulations], axis=0)
