"""One step of the guided search: the most promising settings in a trust region that surely keep the limits."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.optimize import minimize
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, Matern

from gateway.tuning.arrays import Floats
from gateway.tuning.robust.margins import MarginBands, disk_margin
from gateway.tuning.route import Route, Verifier
from gateway.tuning.search.cost import Cost
from gateway.tuning.search.replay import Measurement
from gateway.tuning.search.space import Space
from gateway.tuning.settings import Settings
from gateway.tuning.signoff import SURE

RADIUS = 1.5
"""Of the trust region, in the space's coordinates: a factor of 4.5 on a gain, and half as much again on ki."""
OPTIMISM = 0.3
"""Standard deviations by which the acquisition favours the unknown."""
MODEL_GAP, LENGTH_SCALE = 0.05, 2.5
"""The prior of the log gap between measured and predicted cost: its size, and how far it stays alike."""
CUSHION, SPARE_DEVIATIONS = 0.015, 0.8
"""Extra room under each limit, so that settings stay admissible when the model is fitted again."""
LIMIT_PRICE = 100.0
"""Of breaking a limit, which only keeps the optimiser's problem feasible. Such settings never run."""
INERTIA = 2e-4
"""The price of moving a parameter by one unit, so that those with no effect stay as they are."""
NUDGE, DOUBT_NUDGE, JITTER = 1e-4, 0.02, 0.1
ROUNDS, FEWEST_ITERATIONS = 5, 10
EVALUATIONS = 1800
"""Of the cost, for slopes, in one round. With dozens of gains, the next round or suggestion carries the search on."""
REACHES = (np.inf, 0.5, 0.5, 0.25, 0.25)
BAND = (0, 2)
"""Where an averaging loop's band is in the room under the limits."""


class Gaps:
    """A Gaussian process of how much worse trials did than the model expected, each weighted by its own noise."""

    def __init__(self, space: Space, running: Settings, trials: Sequence[tuple[Settings, Measurement]]) -> None:
        kernel = ConstantKernel(MODEL_GAP**2, "fixed") * Matern(LENGTH_SCALE, "fixed", nu=2.5)
        noise = np.array([1e-8, *(found.spread**2 + 0.01**2 for _, found in trials)])
        self._process = GaussianProcessRegressor(kernel, alpha=noise, optimizer=None)
        points = [space.locate(running), *(space.locate(settings) for settings, _ in trials)]
        self._process.fit(np.array(points), [0.0, *(found.surprise for _, found in trials)])

    def __call__(self, points: Floats) -> tuple[Floats, Floats]:
        """The mean and the standard deviation."""
        return self._process.predict(points, return_std=True)


@dataclass(frozen=True)
class Suggestion:
    route: Route | None
    """None where nothing that keeps the limits could be certified."""
    ideal: Settings
    """The best settings in the region, were the model exact."""
    merit: float
    """The route's log cost, with the prices of the aims that it misses."""
    ideal_merit: float
    hemmed_in: bool
    """Whether the ideal lies at the edge of the trust region."""


def suggest(verifier: Verifier, cost: Cost, gaps: Gaps, anchor: Settings, tripped: Sequence[Settings]) -> Suggestion:
    """`anchor` is the centre of the trust region, which ends halfway to anything that has tripped."""
    space, signoff, model = Space(verifier.limits, verifier.home), cost.signoff, verifier.estimate.model
    centre = np.clip(space.locate(anchor), space.low, space.high)
    reach = np.array([1.5 if each.name == "ki" else 1.0 for each in space.parameters])
    radius = min([RADIUS, *(float(np.max(np.abs(space.locate(each) - centre) / reach)) / 2 for each in tripped)])
    search = RegionSearch(cost, gaps, space, centre, radius * reach)
    # Where couplings cancel exactly, the errors have a kink that a descent cannot leave.
    beside = np.clip(centre + JITTER * np.random.default_rng(0).standard_normal(len(centre)), *search.region)
    ideal = point = search.best_from(beside)
    was_sound = False
    for _ in range(ROUNDS):
        wanted = space.settings(point)
        demand, margin = verifier.demand(wanted), disk_margin(model, wanted)
        sound = margin >= demand + CUSHION / 2 and signoff.allows(wanted)
        if sound and (was_sound or search.suits(point)):
            break
        was_sound = sound
        search.learn_doubts(point)
        if search.margin or margin < demand + CUSHION:
            search.demand_margin(MarginBands(model, anchor), min(demand, 1.0) + CUSHION)
        point, last = search.best_from(point if margin else centre), point
        if np.array_equal(point, last):
            break
    route = verifier.route_towards(space.settings(point), anchor)
    if route is None and np.any(centre != np.clip(space.locate(verifier.home), space.low, space.high)):
        # No step further is sure of the limits, but the ground already gained may be.
        route = verifier.route_to(anchor)
    merit = search.merit(space.locate(route.target)) if route else np.inf
    inside = np.minimum(ideal - space.low, space.high - ideal) > 0.01
    hemmed_in = bool(np.any((np.abs(ideal - centre) > 0.98 * radius * reach) & inside))
    return Suggestion(route, space.settings(ideal), merit, search.merit(ideal), hemmed_in)


class RegionSearch:
    """Minimises the optimistic cost by SLSQP. Each missed aim, and the worst broken limit, is paid for in a slack."""

    def __init__(self, cost: Cost, gaps: Gaps, space: Space, centre: Floats, radii: Floats) -> None:
        self._cost, self._signoff, self._gaps, self._space, self._centre = cost, cost.signoff, gaps, space, centre
        self._low, self._high = np.maximum(centre - radii, space.low), np.minimum(centre + radii, space.high)
        self._least_doubts = np.zeros_like(self._signoff.room(self._signoff.before)[0])
        self._least_doubts[BAND] = CUSHION
        self._tangents: list[tuple[Floats, Floats, Floats]] = []
        """Of the doubts: a point, their values there, and their slopes."""
        self.margin, self._iterations_left = 0.0, 0
        self._reaches: tuple[float, ...] = REACHES
        self._bands: MarginBands | None = None
        self._aims = 5 * self._signoff.running.size

    @property
    def region(self) -> tuple[Floats, Floats]:
        return self._low, self._high

    def demand_margin(self, bands: MarginBands, margin: float) -> None:
        self._bands, self.margin = bands, margin

    def merit(self, point: Floats) -> float:
        outcome = self._outcomes(point[None])[0]
        return float(outcome[0] + np.maximum(-outcome[1 : 1 + self._aims], 0).sum())

    def learn_doubts(self, point: Floats) -> None:
        """Doubts grow with a change as a norm does, so the highest of their tangents comes ever closer to them."""
        doubts = self._true_doubts(point)
        moved = np.array([self._true_doubts(each) for each in point + DOUBT_NUDGE * np.eye(len(point))])
        self._tangents.append((point, doubts, np.moveaxis(moved - doubts, 0, -1) / DOUBT_NUDGE))
        self._least_doubts[:] = CUSHION

    def _true_doubts(self, point: Floats) -> Floats:
        """The room that each limit must have on the best model, to be kept on the others."""
        room = self._signoff.room(self._signoff.performance(self._space.settings(point)))
        return (SURE + SPARE_DEVIATIONS) * np.minimum(self._signoff.spread.below(room), 0.3) + CUSHION

    def _doubts(self, point: Floats) -> Floats:
        tangents = (values + slopes @ (point - at) for at, values, slopes in self._tangents)
        return np.max([self._least_doubts, *tangents], axis=0)

    def suits(self, point: Floats) -> bool:
        """Whether the true doubts would have led to the point too: no limit that binds is far off its due."""
        room = self._signoff.room(self._signoff.performance(self._space.settings(point), 1))[0]
        doubts = self._true_doubts(point)
        used, due = np.max(room - self._doubts(point), axis=0), np.max(room - doubts, axis=0)
        # A level that ran outside its band keeps that limit by being no worse, but must surely end inside.
        in_band = np.all((room - doubts)[BAND] > -CUSHION)
        return bool(in_band and np.all(due > -CUSHION) and np.all((used > 0.005) | (due < 0.03)))

    def best_from(self, start: Floats) -> Floats:
        """SLSQP can leap over a limit, or into instability, and get lost. It then goes in smaller steps."""
        self._iterations_left, found = EVALUATIONS // len(start), []
        for reach in self._reaches:
            point, finished = self._descend(start, reach)
            found.append(point)
            if reach == np.inf and self._breach(point, self._outcomes(point[None])[0]) > CUSHION:
                self._iterations_left, self._reaches = EVALUATIONS // len(start), REACHES[1:]
                continue
            if finished or self._iterations_left < FEWEST_ITERATIONS:
                break
            start = point
        return min(found, key=lambda point: self._priced(point, self._outcomes(point[None])[0]))

    def _breach(self, point: Floats, outcome: Floats) -> float:
        """By how much the worst limit is broken."""
        return float(max(-outcome[1 + self._aims :].min(), -self._margin_room(point).min(), 0.0))

    def _priced(self, point: Floats, outcome: Floats) -> float:
        missed = np.maximum(-outcome[1 : 1 + self._aims], 0).sum()
        return float(outcome[0] + missed + LIMIT_PRICE * self._breach(point, outcome))

    def _descend(self, start: Floats, reach: float) -> tuple[Floats, bool]:
        """The best point met within reach of the start, and whether that is a minimum of the whole region."""
        size, aims, seen = len(start), self._aims, {}
        low, high = np.maximum(self._low, start - reach), np.minimum(self._high, start + reach)

        @lru_cache(1)
        def values(key: bytes) -> Floats:
            outcome = self._outcomes(np.frombuffer(key)[None])[0]
            seen[key] = self._priced(np.frombuffer(key), outcome)
            return outcome

        first = values(start.tobytes())
        # Aims that cannot bind anywhere near need no slack.
        paid = np.flatnonzero(first[1 : 1 + aims] != 0)
        relief = np.zeros((len(first) - 1, len(paid) + 1))
        relief[paid, np.arange(len(paid))], relief[aims:, -1] = 1.0, 1 / LIMIT_PRICE

        @lru_cache(1)
        def slopes(key: bytes) -> Floats:
            point = np.frombuffer(key)
            return (self._outcomes(point + NUDGE * np.eye(size)) - values(key)).T / NUDGE

        constraints = [
            {
                "type": "ineq",
                "fun": lambda x: values(x[:size].tobytes())[1:] + relief @ x[size:],
                "jac": lambda x: np.hstack([slopes(x[:size].tobytes())[1:], relief]),
            },
            *self._margin_constraint(size, relief.shape[1]),
        ]
        slacks = np.maximum([*-first[1 + paid], -LIMIT_PRICE * first[1 + aims :].min()], 0)
        # SLSQP starts from a unit Hessian; this scale makes its first steps a sensible size.
        scale = float(self._signoff.running.size)
        found = minimize(
            lambda x: scale * (values(x[:size].tobytes())[0] + x[size:].sum()),
            np.concatenate([start, slacks]),
            jac=lambda x: scale * np.concatenate([slopes(x[:size].tobytes())[0], np.ones(len(slacks))]),
            bounds=[*zip(low, high, strict=True), *((0, None) for _ in slacks)],
            constraints=constraints,
            method="SLSQP",
            options={"maxiter": int(np.clip(self._iterations_left // 2, 4, 45)), "ftol": 2e-4 * scale},
        )
        self._iterations_left -= found.nit
        best = np.clip(np.frombuffer(min(seen, key=seen.__getitem__)), low, high)
        converged = found.success and np.abs(found.x[:size] - best).max() < 0.05
        return best, bool(converged and np.abs(best - start).max() < 0.99 * reach)

    def _margin_room(self, point: Floats) -> Floats:
        return -np.log(self.margin * self._bands.peaks(self._space.settings(point))) if self._bands else np.ones(1)

    def _margin_constraint(self, size: int, slacks: int) -> list[dict[str, object]]:
        space, bands = self._space, self._bands
        if bands is None:
            return []

        def room(x: Floats) -> Floats:
            return x[-1] / LIMIT_PRICE + self._margin_room(x[:size])

        def slopes(x: Floats) -> Floats:
            settings = space.settings(x[:size])
            own = bands.jacobian(settings, space.parameters) * space.slopes(x[:size]) / bands.peaks(settings)[:, None]
            return np.hstack([-own, np.outer(np.ones(len(own)), np.eye(slacks)[-1] / LIMIT_PRICE)])

        return [{"type": "ineq", "fun": room, "jac": slopes}]

    def _outcomes(self, points: Floats) -> Floats:
        """For each point the acquisition, then the room under each aim, then that under each limit."""
        rows, signoff = [], self._signoff
        for point, gap, deviation in zip(points, *self._gaps(points), strict=True):
            settings = self._space.settings(point)
            figures, doubts = signoff.performance(settings, 1), self._doubts(point)
            acquisition = np.log(np.clip(self._cost(settings, figures)[0], 1e-9, 1e9)) + gap - OPTIMISM * deviation
            acquisition += INERTIA * np.sum((point - self._centre) ** 2)
            aims = -signoff.misses(settings, figures, doubts[BAND]) / settings.size
            limits = np.max(signoff.room(figures)[0] - doubts, axis=0)
            rows.append(np.nan_to_num(np.concatenate([[acquisition], aims.ravel(), limits.ravel()]), nan=20.0))
        return np.array(rows)
