"""The site's step experiment, as it is simulated on a model."""

from dataclasses import dataclass

from gateway.tuning.arrays import Floats
from gateway.tuning.experiment import Experiment
from gateway.tuning.identify.estimate import Estimate
from gateway.tuning.simulation import OperatingPoint, Simulation


@dataclass(frozen=True)
class SimulationSetup:
    """Times are in the site's time unit."""

    experiment: Experiment
    point: OperatingPoint
    sample: float
    hold: float

    def simulation(self, estimate: Estimate, experiment: Experiment, dt: Floats) -> Simulation:
        """In steps as long as the quickest loop's delay and lag allow."""
        own = [(element, dt[i]) for i, j, element in estimate.model.entries() if i == j]
        times = [element.delay + period / 2 for element, period in own]
        times += [abs(e.den[-2] / e.den[-1]) for e, _ in own if len(e.den) > 1 and e.den[-1]]
        step = self.sample * max(int(min([self.hold / 40, *times]) / 4 / self.sample), 1)
        return Simulation(estimate.model, experiment, self.point, step, estimate.bends)
