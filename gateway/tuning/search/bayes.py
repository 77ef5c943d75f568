"""Plain Bayesian optimisation in a box: a Latin hypercube start, then expected improvement."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial.distance import cdist
from scipy.stats.qmc import LatinHypercube

from gateway.tuning.arrays import Floats
from gateway.tuning.route import Route, Verifier
from gateway.tuning.search.space import Space
from gateway.tuning.search.surrogate import expected_improvement, fit_cost_surface
from gateway.tuning.search.trials import TrialRun, TrialScoring
from gateway.tuning.settings import Box

CANDIDATES = 3000
CHECKED = 40
"""How many of the best candidates are tested for their margin before the best is pulled back instead."""
KEEP_AWAY = 0.15
"""From a tripped trial: the root-mean-square distance in the unit cube."""


def next_route(
    verifier: Verifier, domain: Box, scoring: TrialScoring, trials: Sequence[TrialRun], searches: int, seed: int
) -> Route | None:
    """The next trial of `searches` in all, of which the first half fill the space."""
    space = Space(domain, verifier.home)
    if not space.parameters:
        return None
    seen = np.array([(space.locate(trial.settings) - space.low) / (space.high - space.low) for trial in trials])
    done = sum(trial.purpose == "search" for trial in trials)
    rng = np.random.default_rng([seed, done])
    if done < (filling := max(searches // 2, 1)):
        planned = LatinHypercube(len(space.parameters), rng=seed).random(filling)[done]
        ranked = np.clip(
            planned + np.linspace(0, 0.5, CHECKED)[:, None] * rng.normal(size=(CHECKED, len(planned))), 0, 1
        )
    else:
        ranked = _by_expected_improvement(seen, np.array([scoring.score(trial) for trial in trials]), rng)
    tripped = seen[[trial.metrics is None for trial in trials]]
    ranked = ranked[np.all(cdist(ranked, tripped) > KEEP_AWAY * np.sqrt(seen.shape[1]), axis=1)]
    candidates = [space.settings(space.low + point * (space.high - space.low)) for point in ranked[:CHECKED]]
    if not candidates:
        return None
    wanted = next(filter(verifier.admits, candidates), candidates[0])
    return verifier.route_towards(wanted, min(trials, key=scoring.score).settings)


def _by_expected_improvement(seen: Floats, costs: Floats, rng: np.random.Generator) -> Floats:
    finite = np.isfinite(costs)
    costs = np.log(np.where(finite, costs, 1.5 * costs[finite].max()))
    surface = fit_cost_surface(seen, costs, int(rng.integers(2**31)))
    incumbent = float(surface.predict(seen).min())
    points = rng.random((CANDIDATES, seen.shape[1]))
    for spread in (0.3, 0.1, 0.0):
        mean, deviation = surface.predict(points, return_std=True)
        points = points[np.argsort(-expected_improvement(mean, deviation, incumbent=incumbent))]
        if spread:
            nearby = points[:20].repeat(CANDIDATES // 20, axis=0) + spread * rng.normal(size=points.shape)
            points = np.vstack([points[:20], np.clip(nearby[20:], 0, 1)])
    # Thinning gives the margin test candidates that differ.
    return points[np.unique(np.geomspace(1, len(points), CHECKED).astype(int) - 1)]
