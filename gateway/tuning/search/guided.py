"""One step of the guided search: the most promising settings in a trust region that keep their margin."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.optimize import minimize

from gateway.tuning.arrays import Floats
from gateway.tuning.robust.margins import MarginBands, disk_margin
from gateway.tuning.route import Route, Verifier
from gateway.tuning.search.forecast import Forecast, Predictor, Scene
from gateway.tuning.search.space import Space
from gateway.tuning.search.surrogate import expected_improvement
from gateway.tuning.search.trials import Judge, Trial

OPTIMISM = 0.3
"""Standard deviations by which the acquisition favours the unknown."""
CUSHION = 0.015
"""Extra margin, and room under a loop's cap, so that a trial stays admissible when the model is fitted again."""
PV_REACH = 0.85
"""A predicted PV may go this share of the way to a stop limit."""
INERTIA = 2e-4
"""The price of moving a parameter by one unit, so that those with no effect stay as they are."""
NUDGE = 2e-3


@dataclass(frozen=True)
class Suggestion:
    route: Route
    cost: float
    """As forecast; the baseline's is 1."""
    incumbent: float
    """The forecast cost of the best admissible trial so far."""
    improvement: float
    """The expected improvement on the incumbent."""


def first_radius(model_error: float) -> float:
    """In the space's coordinates: gains may move by a factor of 2.2 to 6, as the model has earned."""
    return float(np.clip(0.1 / max(model_error, 1e-9), 0.8, 1.8))


def next_radius(radius: float, suggestion: Suggestion, measured: float) -> float:
    """Grows while forecasts come true, and shrinks when they do not. `measured` is infinite after a trip."""
    promised, shortfall = abs(suggestion.incumbent - suggestion.cost), measured - suggestion.cost
    if shortfall < 0.3 * promised + 0.01:
        return min(1.5 * radius, 3.0)
    return radius if shortfall < 0.8 * promised + 0.01 else radius / 2


def suggest(
    verifier: Verifier, scene: Scene, judge: Judge, trials: Sequence[Trial], radius: float
) -> Suggestion | None:
    space, estimate = Space(verifier.limits, verifier.home), verifier.estimate
    if not space.parameters:
        return None
    ranked = sorted(filter(judge.acceptable, trials), key=judge.score)
    best = next((trial.settings for trial in ranked if verifier.admits(trial.settings)), None)
    anchor = best or verifier.slowed_to_safety(ranked[0].settings)
    predictor = Predictor(estimate, scene, judge.objective, verifier.home.dt)
    forecast = Forecast(predictor, space, judge, trials, estimate.error)
    centre = np.clip(space.locate(anchor), space.low, space.high)
    for trial in trials:
        if trial.metrics is None:
            # The region ends halfway to anything that has tripped.
            radius = min(radius, float(np.abs(space.locate(trial.settings) - centre).max()) / 2)
    search = RegionSearch(forecast, space, judge, MarginBands(estimate.model, anchor), centre, radius)
    point, demand = centre, verifier.demand(anchor)
    for _ in range(3):
        point = search.best_from(point, demand + CUSHION)
        wanted = space.settings(point)
        needed, margin = verifier.demand(wanted), disk_margin(estimate.model, wanted)
        if margin >= needed + CUSHION / 2 and (needed > demand - CUSHION or margin > demand + 2 * CUSHION):
            break
        point, demand = (point if margin else centre), (needed if margin else 1.3 * demand)
    route = verifier.route_towards(wanted, anchor)
    if route is None:
        return None
    compared = (route.target, best or verifier.home)
    metrics, deviations, _ = forecast(np.array([space.locate(each) for each in compared]))
    cost, incumbent = map(judge.cost, metrics, compared)
    incumbent = min(incumbent, 1.0)
    improvement = expected_improvement(np.array(cost), cost * deviations[0], incumbent=incumbent)
    return Suggestion(route, cost, incumbent, float(improvement))


class RegionSearch:
    """Minimises the optimistic forecast by SLSQP, under the margin, the PV limits and the loops' caps."""

    def __init__(
        self, forecast: Forecast, space: Space, judge: Judge, bands: MarginBands, centre: Floats, radius: float
    ) -> None:
        self._forecast, self._space, self._judge, self._bands, self._centre = forecast, space, judge, bands, centre
        self._low, self._high = np.maximum(centre - radius, space.low), np.minimum(centre + radius, space.high)
        # Where the unit already swings close to a limit, a trial may go as far but no further.
        self._reach = np.maximum(forecast(centre[None])[2][0], PV_REACH)

    def best_from(self, start: Floats, margin: float) -> Floats:
        space, bands, size = self._space, self._bands, len(start)
        values = lru_cache(1)(lambda key: self._outcomes(np.frombuffer(key)[None])[0])

        @lru_cache(1)
        def slopes(key: bytes) -> Floats:
            nudged = self._outcomes(np.frombuffer(key) + NUDGE * np.eye(size))
            return (nudged - values(key)).T / NUDGE

        def slack(point: Floats) -> Floats:
            return np.concatenate([-np.log(margin * bands.peaks(space.settings(point))), values(point.tobytes())[1:]])

        def slack_slopes(point: Floats) -> Floats:
            settings = space.settings(point)
            peaks = bands.jacobian(settings, space.parameters) * space.slopes(point) / bands.peaks(settings)[:, None]
            return np.vstack([-peaks, slopes(point.tobytes())[1:]])

        found = minimize(
            lambda point: values(point.tobytes())[0],
            start,
            jac=lambda point: slopes(point.tobytes())[0].copy(),
            bounds=list(zip(self._low, self._high, strict=True)),
            constraints={"type": "ineq", "fun": slack, "jac": slack_slopes},
            method="SLSQP",
            options={"maxiter": 30 + size // 2, "ftol": 1e-3},
        )
        return np.clip(found.x, self._low, self._high) if np.all(np.isfinite(found.x)) else start

    def _outcomes(self, points: Floats) -> Floats:
        """For each point the acquisition, then the slack of each constraint that needs a simulation."""
        rows = []
        for point, metrics, deviation, reach in zip(points, *self._forecast(points), strict=True):
            acquisition = np.log(self._judge.cost(metrics, self._space.settings(point)) + 1e-9) - OPTIMISM * deviation
            acquisition += INERTIA * np.sum((point - self._centre) ** 2)
            # SLSQP starts from a unit Hessian; this scale makes its first steps a sensible size.
            rows.append([10 * acquisition, *(self._reach - reach), *(self._judge.headroom(metrics) - CUSHION)])
        return np.array(rows)
