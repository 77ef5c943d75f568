"""What the guided search minimises, as predicted on a model. The running settings cost 1."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gateway.tuning.arrays import Floats
from gateway.tuning.costs import IAE, TV, Objective
from gateway.tuning.experiment import Experiment
from gateway.tuning.identify.estimate import Estimate
from gateway.tuning.performance import Figures
from gateway.tuning.search.simulated import SimulatedCost
from gateway.tuning.search.simulation_setup import SimulationSetup
from gateway.tuning.settings import Settings
from gateway.tuning.signoff import Signoff

SIMULATED_PEERS = 8


@dataclass(frozen=True)
class Cost:
    """The mean of each loop's setpoint and load error, or the site's weights on its step experiment.

    An averaging loop counts by its output's movement instead. Stated upsets take their share of either.
    """

    signoff: Signoff
    setup: SimulationSetup
    objective: Objective
    weighted: bool
    pooled: bool
    upsets: tuple[Experiment, ...]
    upset_share: float

    def __call__(self, settings: Settings, figures: Figures) -> Floats:
        """On each of the figures' models; on the first few, where it takes a simulation."""
        signoff, level = self.signoff, self.signoff.averaging
        simulated = (self.weighted or bool(self.upsets)) and bool(self._weights.any())
        count = min(len(figures.errors), SIMULATED_PEERS + 1 if simulated else len(figures.errors))
        errors = signoff.error_ratios(figures)[:count, :, -1, 1].mean(axis=1) @ (1 - level) / max(np.sum(1 - level), 1)
        for k in range(count if simulated else 0):
            steps, upsets = self._responses(k)
            errors[k] = steps(settings) if steps else errors[k]
            errors[k] += self.upset_share * (upsets(settings) - errors[k]) if upsets else 0.0
        movement = figures.movement[:count] / signoff.before.movement[:count]
        return (errors * np.sum(1 - level) + movement @ level) / len(level)

    @cached_property
    def shares(self) -> Floats:
        """What each measure of each loop makes up of the running settings' cost: the weights for a measured trial."""
        level, steps = self.signoff.averaging, self._responses(0)[0] if self._weights.any() else None
        shares = steps.shares * np.sum(1 - level) if steps else self._weights.copy()
        shares[TV] += level
        return shares

    @cached_property
    def _weights(self) -> Floats:
        weights = self.objective.weights.copy()
        if not self.weighted:
            weights[:], weights[IAE] = 0.0, 1.0
        return weights * (1 - self.signoff.averaging)

    @cached_property
    def _prepared(self) -> dict[int, tuple[SimulatedCost | None, SimulatedCost | None]]:
        return {}

    def _responses(self, k: int) -> tuple[SimulatedCost | None, SimulatedCost | None]:
        """Of the kth model: to the site's steps, and to its upsets."""
        if k not in self._prepared:
            estimate, running = self.signoff.estimate, self.signoff.running
            peer = Estimate((estimate.model, *estimate.peers)[k], fit=estimate.fit)
            objective = replace(self.objective, weights=self._weights, noise=self.signoff.noise)
            steps, *upsets = (
                self.setup.simulation(peer, each, running.dt) for each in (self.setup.experiment, *self.upsets)
            )
            self._prepared[k] = (
                SimulatedCost([steps], objective, running, self.pooled) if self.weighted else None,
                SimulatedCost.of_upsets(upsets, objective, running, self.pooled),
            )
        return self._prepared[k]
