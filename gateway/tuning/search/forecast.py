"""What an experiment would show: the model's prediction, corrected by a Gaussian process of its past errors."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, Matern

from gateway.tuning.arrays import Floats
from gateway.tuning.costs import Objective
from gateway.tuning.experiment import Experiment
from gateway.tuning.identify.estimate import Estimate
from gateway.tuning.search.space import Space
from gateway.tuning.search.trials import Judge, Trial
from gateway.tuning.settings import Settings
from gateway.tuning.simulation import OperatingPoint, Simulation

LENGTH_SCALE = 2.5
"""How far, in the space's coordinates, the model's error stays alike. A few trials are too few to fit this."""
REPEATABILITY = 0.05
"""The variance between repeats of one trial, relative to that of the model's error."""


@dataclass(frozen=True)
class Scene:
    """The experiment to predict. Times are in the site's time unit."""

    experiment: Experiment
    point: OperatingPoint
    sample: float
    hold: float

    def simulation(self, estimate: Estimate, experiment: Experiment, dt: Floats) -> Simulation:
        """In steps as long as the quickest loop's delay and lag allow."""
        own = [(element, dt[i]) for i, j, element in estimate.model.entries() if i == j]
        times = [element.delay + period / 2 for element, period in own]
        times += [element.den[-2] / element.den[-1] for element, _ in own if len(element.den) > 1 and element.den[-1]]
        step = self.sample * max(int(min([self.hold / 40, *times]) / 4 / self.sample), 1)
        return Simulation(estimate.model, experiment, self.point, step, estimate.bends)


class Predictor:
    """The model alone."""

    def __init__(self, estimate: Estimate, scene: Scene, objective: Objective, dt: Floats) -> None:
        self._steps, self._objective = scene.simulation(estimate, scene.experiment, dt), objective
        self._point = scene.point

    def __call__(self, settings: Settings) -> tuple[Floats, Floats]:
        """The metrics, and how much of the way to its nearer stop limit each PV goes."""
        trace, rest = self._steps.run(settings), self._point.pv
        swings = trace.pv.T.copy() - rest[:, None]
        extremes = np.array([swings.min(axis=1), swings.max(axis=1)]) + np.outer([-4, 4], self._objective.noise)
        return self._objective.expect(trace, settings), np.max(extremes / (self._point.pv_limits - rest), axis=0)


class Forecast:
    def __init__(self, predictor: Predictor, space: Space, judge: Judge, trials: Sequence[Trial], error: float) -> None:
        """`error` is the model's own, which bounds how sure a few agreeing trials may make us."""
        self._predictor, self._space = predictor, space
        measured = np.array([trial.metrics for trial in trials if trial.metrics is not None])
        settings = [trial.settings for trial in trials if trial.metrics is not None]
        predicted = np.array([predictor(each)[0] for each in settings])
        # A metric that is near zero, as overshoot can be, has no meaningful ratio.
        self._floor = 0.02 * judge.objective.reference
        gaps = np.log((measured + self._floor) / (predicted + self._floor)).reshape(len(settings), -1)
        kernel = ConstantKernel(10.0, "fixed") + Matern(LENGTH_SCALE, "fixed", nu=2.5)
        self._process = GaussianProcessRegressor(kernel, alpha=REPEATABILITY, optimizer=None)
        self._process.fit(np.array([space.locate(each) for each in settings]), gaps)
        cost_gaps = [np.log(judge.cost(m) / judge.cost(p)) for m, p in zip(measured, predicted, strict=True)]
        self._amplitude = float(np.hypot(np.std(cost_gaps), error / 3))

    def __call__(self, points: Floats) -> tuple[Floats, Floats, Floats]:
        """For each point: the metrics, the standard deviation of the log of the cost, and the PVs' reach."""
        predictions = [self._predictor(self._space.settings(point)) for point in points]
        metrics, reach = (np.array(part) for part in zip(*predictions, strict=True))
        gaps, deviations = self._process.predict(points, return_std=True)
        corrected = np.maximum((metrics + self._floor) * np.exp(gaps.reshape(metrics.shape)) - self._floor, 0)
        return corrected, self._amplitude * deviations[:, 0], reach
