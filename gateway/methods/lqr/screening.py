"""Chooses the control weights: the least squared error among designs that keep the margin and the site's ranges."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from gateway.methods.lqr.indices import Indices, indices_of
from gateway.methods.lqr.realisation import DesignError, StateSpace
from gateway.methods.lqr.synthesis import Weights, derivative, diagonalised, integral, proportional
from gateway.tuning.arrays import Floats
from gateway.tuning.model import Model
from gateway.tuning.robust.margins import disk_margin
from gateway.tuning.settings import GAINS, Box, Parameter, Settings

Choice = tuple[float, ...]
"""log₁₀ R for each loop of each stage in turn."""


class Stage(NamedTuple):
    q: Floats
    log_r: list[list[float]]
    """For each loop, the values to try."""


@dataclass(frozen=True)
class DesignSpec:
    model: Model
    """With its true delays: margins are taken on this."""
    plant: StateSpace
    stages: Mapping[str, Stage]
    """By the name of the gain."""
    running: Settings
    """Supplies b, dt and tf, and the PI gains where no stage does."""
    limits: Box
    scales: Floats
    """The size of a move that matters in each PV."""
    margin: float


@dataclass(frozen=True)
class Design:
    settings: Settings
    log_r: dict[str, list[float]]
    indices: Indices | None
    margin: float
    out_of_range: list[Parameter]

    def to_json(self) -> dict[str, Any]:
        return {
            "settings": self.settings.to_json(),
            "log_r": self.log_r,
            "indices": self.indices and self.indices.to_json(),
            "disk_margin": self.margin,
            "in_range": not self.out_of_range,
        }


def screen(problem: DesignSpec, *, diagonal: bool) -> Design:
    """Starts from the gentlest weights and moves one at a time, until no single step is better.

    If nothing keeps the ranges and the margin, the answer is the design that came closest.
    """
    grids = [grid for stage in problem.stages.values() for grid in stage.log_r]
    candidates = _Candidates(problem, diagonal)
    best, before = tuple(max(grid) for grid in grids), None
    # One step for each weight in each sweep keeps the first weight from using up the whole margin.
    while best != before:
        before = best
        for k, grid in enumerate(grids):
            at = grid.index(best[k])
            for value in grid[max(at - 1, 0) : at] + grid[at + 1 : at + 2]:
                if candidates.beats(rival := (*best[:k], value, *best[k + 1 :]), best):
                    best = rival
    return candidates.design(best)


class _Candidates:
    """Remembers its work, since neighbouring choices share their earlier stages and margins are slow."""

    def __init__(self, problem: DesignSpec, diagonal: bool) -> None:
        self._problem, self._diagonal = problem, diagonal
        self._settings, self.design = cache(self._synthesise), cache(self._design)

    def beats(self, rival: Choice, best: Choice) -> bool:
        try:
            faults, least = self._faults(best), self._error(best)
        except DesignError:
            faults, least = (math.inf,), math.inf
        try:
            error = self._error(rival)
            return (any(faults) or error < least) and (self._faults(rival), error) < (faults, least)
        except DesignError:
            return False

    def _error(self, choice: Choice) -> float:
        scales = self._problem.scales
        indices = indices_of(self._problem.plant, self._settings(choice), scales)
        return float(np.sum(indices.iy / scales**2)) if indices else math.inf

    def _faults(self, choice: Choice) -> tuple[float, ...]:
        design = self.design(choice)
        return not design.margin, len(design.out_of_range), max(self._problem.margin - design.margin, 0.0)

    def _synthesise(self, choice: Choice) -> Settings:
        """The settings after as many stages as the choice has weights for."""
        plant, running, diagonal = self._problem.plant, self._problem.running, self._diagonal
        if not choice:
            kp, ki = (diagonalised(gain) if diagonal else gain for gain in (running.kp, running.ki))
            return replace(running, kp=kp, ki=ki, kd=np.zeros_like(kp))
        earlier = self._settings(choice[: -running.size])
        name, stage = list(self._problem.stages.items())[len(choice) // running.size - 1]
        weights = Weights(stage.q, 10.0 ** np.array(choice[-running.size :]))
        if name == "kp":
            return replace(earlier, kp=proportional(plant, weights, diagonal=diagonal))
        if name == "ki":
            return replace(earlier, ki=integral(plant, earlier.kp, weights, diagonal=diagonal))
        return replace(earlier, kd=derivative(plant, earlier.kp, earlier.ki, weights, diagonal=diagonal))

    def _design(self, choice: Choice) -> Design:
        problem, settings = self._problem, self._settings(choice)
        try:
            margin = disk_margin(problem.model, settings)
        except ValueError as error:
            raise DesignError(str(error)) from error
        allowed = problem.limits.clip(settings)
        gains = [Parameter(name, i, j) for name in GAINS for i, j in np.ndindex(settings.kp.shape)]
        return Design(
            settings,
            dict(zip(problem.stages, np.reshape(choice, (-1, settings.size)).tolist(), strict=True)),
            indices_of(problem.plant, settings),
            margin,
            [gain for gain in gains if allowed[gain] != settings[gain]],
        )
