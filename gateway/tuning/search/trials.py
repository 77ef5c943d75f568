"""What the experiments of a session have shown."""

from dataclasses import dataclass

import numpy as np

from gateway.tuning.arrays import Floats
from gateway.tuning.costs import Objective
from gateway.tuning.search.simulated import SimulatedCost
from gateway.tuning.settings import Settings


@dataclass(frozen=True)
class TrialRun:
    settings: Settings
    metrics: Floats | None
    """None when a guard stopped the experiment."""
    purpose: str = "search"
    """baseline, search or confirmation."""
    samples: tuple[int, int] = (0, 0)
    """Where the experiment lies in the session's trace."""
    tripped: str | None = None


@dataclass(frozen=True)
class TrialScoring:
    """Compares measured or predicted metrics with the baseline's."""

    objective: Objective
    baseline: Floats
    max_loop_loss: float | None = None
    upsets: SimulatedCost | None = None
    upset_share: float = 0.0

    def cost(self, metrics: Floats, settings: Settings | None = None) -> float:
        """1 for the baseline. Given the settings, it includes their predicted response to upsets."""
        cost = self.objective.cost(metrics) / self.objective.cost(self.baseline)
        if self.upsets and settings:
            cost += self.upset_share * (self.upsets(settings) - cost)
        return cost

    def headroom(self, metrics: Floats) -> Floats:
        """How far each loop's error is below its cap, and the measured cost below the baseline's; where they apply."""
        # A predicted gain must not pay for a measured loss. The whole cost scatters less than one loop's, so its
        # room counts threefold.
        room = [3 * (1 - self.cost(metrics))] if self.upsets else []
        if self.max_loop_loss is not None:
            ratios = self.objective.loop_errors(metrics) / self.objective.loop_errors(self.baseline)
            room.extend(1 + self.max_loop_loss - ratios)
        return np.array(room)

    def acceptable(self, trial: TrialRun) -> bool:
        return trial.metrics is not None and bool(np.all(self.headroom(trial.metrics) >= 0))

    def score(self, trial: TrialRun) -> float:
        """The cost, or infinity for a trial that tripped or broke the cap."""
        return (
            self.cost(trial.metrics, trial.settings) if trial.metrics is not None and self.acceptable(trial) else np.inf
        )
