"""All that a method knows of its unit: the approved plan, and what preflight measured."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gateway.methods.earlier import EarlierSession
from gateway.tuning.aim import Aim
from gateway.tuning.arrays import Floats
from gateway.tuning.costs import Objective
from gateway.tuning.experiment import Experiment
from gateway.tuning.identify.estimate import Estimate, Identifier
from gateway.tuning.model import Model
from gateway.tuning.pid_blocks import PidBlocks
from gateway.tuning.route import Verifier
from gateway.tuning.search.simulation_setup import SimulationSetup
from gateway.tuning.settings import Box, Settings
from gateway.tuning.signoff import Signoff
from gateway.tuning.simulation import OperatingPoint

SETTLING_HOLDS = 2.0
"""The longest wait for rest after an experiment."""
STAGGER_HOLDS = 0.4
"""The wait between steps where they must be taken off one by one."""
RELAY_HOLDS = 3.0
"""The longest relay test."""
HELD_REACH = 0.5
"""A cascade is closed early once its held outer PV has drifted this share of the way to a stop limit."""


@dataclass(frozen=True)
class Cascade:
    """A unit of two loops, in which the outer one's output is the inner one's setpoint."""

    outer: int
    inner: int
    hold: float
    """The inner loop's."""
    slope: float
    offset: float
    """The inner setpoint is slope · output + offset."""

    def at_inner_pace(self, experiment: Experiment, outer_hold: float) -> Experiment:
        pace = self.hold / outer_hold
        steps = tuple(replace(step, at=step.at * pace) for step in experiment.steps)
        return Experiment(steps, experiment.duration * pace)


@dataclass(frozen=True)
class TuningTask:
    """Times are in the site's time unit; arrays hold one value for each loop."""

    names: tuple[str, ...]
    sample: float
    hold: float
    deadline: float
    budget: int
    seed: int
    margin: float
    aim: Aim
    weighted: bool
    """Whether the cost is made of `objective`'s weights, or of the setpoint and load errors."""
    normalise: str
    bounds: str
    experiment: Experiment
    objective: Objective
    relay_steps: Floats
    scales: Floats
    """The size of a move that matters in each PV."""
    limits: Box
    blocks: PidBlocks
    running: Settings
    auto: tuple[bool, ...]
    point: OperatingPoint
    link_delay: float = 0.0
    options: Any = None
    """The method's own table in the site file."""
    model: Model | None = None
    """Supplied by the user."""
    upsets: tuple[Experiment, ...] = ()
    upset_share: float = 0.0
    tripped_before: tuple[Settings, ...] = ()
    """Settings that a guard stopped in earlier sessions."""
    cascade: Cascade | None = None
    earlier: tuple[EarlierSession, ...] = ()
    """The unfinished sessions that the plan builds on, oldest first."""

    @property
    def noise(self) -> Floats:
        return self.objective.noise

    def samples(self, time: float) -> int:
        return int(np.round(time / self.sample))

    def identifier(self) -> Identifier:
        return Identifier(self.point.op_limits, self.scales, self.blocks.scan, self.hold, self.link_delay, self.seed)

    @property
    def setup(self) -> SimulationSetup:
        return SimulationSetup(self.experiment, self.point, self.sample, self.hold)

    def signoff(self, estimate: Estimate, running: Settings) -> Signoff:
        noise = self.noise if estimate.noise is None else estimate.noise
        return Signoff(estimate, self.aim, running, self.limits, self.hold, noise)

    def verifier_within_limits(self, estimate: Estimate, home: Settings) -> Verifier:
        """It also demands the limits, unless the site has lifted them."""
        return self.verifier(estimate, home, self.signoff(estimate, home) if self.aim.limited else None)

    def verifier(self, estimate: Estimate, home: Settings, signoff: Signoff | None = None) -> Verifier:
        return Verifier(estimate, self.blocks, self.limits, home, self.margin, signoff)
