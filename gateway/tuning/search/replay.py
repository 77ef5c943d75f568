"""Tells a trial's gain from luck: what would the old settings have done, under the very same moves and load?

Whatever the load was, it is in the measured PVs. Had the old settings run, the outputs would have differed by the
gap between the two control laws, and the model need only say how the old loop answers that gap.
"""

from dataclasses import dataclass, replace

import numpy as np

from gateway.tuning.arrays import Floats
from gateway.tuning.costs import Objective
from gateway.tuning.experiment import Experiment
from gateway.tuning.model import Model
from gateway.tuning.search.cost import Cost
from gateway.tuning.settings import Settings
from gateway.tuning.simulation import OperatingPoint, Simulation
from gateway.tuning.trace import Trace

OTHER_LOADS = 8
OTHER_MODELS = 6


@dataclass(frozen=True)
class Measurement:
    metrics: Floats
    replayed: Floats
    """The old settings' metrics."""
    replayed_pv: Floats
    cost: float
    """Measured over replayed."""
    expected: float
    """What the model expects of this very test, under loads like this one."""
    spread: float
    """One standard deviation of the log of the cost, from the load's luck and the model's uncertainty."""

    @property
    def surprise(self) -> float:
        return float(np.log(self.cost / self.expected))


def measure(cost: Cost, trace: Trace, settings: Settings) -> Measurement:
    """`trace` is the trial's, and starts with the last sample before its settings act."""
    estimate, old = cost.signoff.estimate, cost.signoff.running
    objective = replace(cost.objective, weights=cost.shares, reference=0 * cost.shares, noise=cost.signoff.noise)
    plant = _linear(estimate.model, trace.step)

    def ratio(simulation: Simulation, run: Trace) -> float:
        return _ratio(
            objective, objective.measure(run, settings), objective.measure(replay(simulation, run, settings, old), old)
        )

    # The same moves under other loads: what the model leaves unexplained, shifted and turned over.
    bare = plant.driven(settings, trace.sp - trace.sp[0], trace.load - trace.load[0])
    others = []
    for k in range(OTHER_LOADS):
        other = Trace(trace.step, trace.data.copy())
        for measured, explained, start in ((other.pv, bare.pv, trace.sp[0]), (other.op, bare.op, trace.op[0])):
            rest = np.roll(measured - start - explained, k // 2 * 2 * len(trace) // OTHER_LOADS, axis=0)
            measured[:] = start + explained + (-1) ** k * rest
        others.append(np.log(ratio(plant, other)))
    peers = [np.log(ratio(_linear(peer, trace.step), trace)) for peer in estimate.peers[:OTHER_MODELS]]
    replayed = replay(plant, trace, settings, old)
    metrics, old_metrics = objective.measure(trace, settings), objective.measure(replayed, old)
    spread = float(np.hypot(np.std(others, ddof=1), np.std(peers or [0.0])))
    found = _ratio(objective, metrics, old_metrics)
    return Measurement(metrics, old_metrics, replayed.pv, found, float(np.exp(np.mean(others))), spread)


def replay(plant: Simulation, trace: Trace, ran: Settings, old: Settings) -> Trace:
    """The trace as it would have been on the old settings."""
    setpoints, pvs = trace.sp - trace.sp[0], trace.pv - trace.pv[0]
    gap = setpoints @ (old.kp * old.b - ran.kp * ran.b).T - pvs @ (old.kp - ran.kp).T
    gap[1:] += np.cumsum(trace.error[1:], axis=0) @ (old.ki - ran.ki).T * trace.step
    gap[1:] -= np.diff(pvs, axis=0) @ (old.kd - ran.kd).T / trace.step
    # A load acts from the sample before the one that shows it.
    answer = plant.driven(old, 0 * setpoints, np.vstack([gap[:1], gap[:-1]]))
    replayed = Trace(trace.step, trace.data.copy())
    replayed.pv[:] += answer.pv
    replayed.op[:] += answer.op + gap
    return replayed


def _linear(model: Model, step: float) -> Simulation:
    return Simulation(model, Experiment((), 0.0), OperatingPoint.unlimited(model.size), step)


def _ratio(objective: Objective, new: Floats, old: Floats) -> float:
    """Each measure is divided by its replayed value. One that is next to nothing both times has not changed."""
    referred = objective.referred_to(old)
    floor = referred.reference - old
    return referred.cost(new + floor)
