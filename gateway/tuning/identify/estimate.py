"""A MIMO model with its uncertainty, kept up to date as a session's record grows."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import compress, product

import numpy as np

from gateway.tuning.arrays import Floats
from gateway.tuning.identify.elements import Row
from gateway.tuning.identify.inventories import Inventories, from_balances, pruned
from gateway.tuning.identify.likelihood import PRICE, Fit, Likelihood, within
from gateway.tuning.identify.observations import Observations
from gateway.tuning.identify.spread import Spread
from gateway.tuning.identify.structure import RowSearch, other_valve, with_best_valves
from gateway.tuning.identify.valves import BACKLASH, BEND, Valves
from gateway.tuning.model import Element, Model
from gateway.tuning.robust.loop import is_stable
from gateway.tuning.robust.margins import disk_margin
from gateway.tuning.settings import FIELDS, Settings
from gateway.tuning.trace import Trace

PEERS = 32
MARGIN_PEERS = 8
"""How many of them get a full μ analysis."""
NEAREST, RULED_OUT = 1.5, 3.5
"""Standard deviations: the least that a rival is taken to lie away, and the most at which it counts."""
LEAST_ERROR = 0.025
"""However clean the data, no input's gain or PV's delay is taken as known better than this (one deviation)."""


class IdentificationError(Exception):
    """The data supports no model that can be trusted."""


@dataclass(frozen=True)
class Estimate:
    model: Model
    peers: tuple[Model, ...] = ()
    """Models drawn from the fit's uncertainty: the plant could as well be any of them."""
    rivals: tuple[tuple[Model, float], ...] = ()
    """Unlike models that the data does not rule out, each with its distance in standard deviations."""
    noise: Floats | None = None
    """The standard deviation of each PV's measurement noise."""
    fit: Fit | None = None
    errors: tuple[float, ...] = ()
    """The relative uncertainty (one deviation) of each PV's response, where a tight loop would cross over."""
    _allowances: dict[bytes, float] = field(default_factory=dict, init=False, repr=False, compare=False)

    @property
    def models(self) -> tuple[Model, ...]:
        return (self.model, *self.peers, *(model for model, _ in self.rivals))

    @property
    def spread(self) -> Spread:
        return Spread(len(self.peers), tuple(distance for _, distance in self.rivals))

    @property
    def bends(self) -> Floats | None:
        """Of the valves. The model is the plant's slope at its operating point."""
        return self.fit.valves.table[BEND] if self.fit else None

    @property
    def backlash(self) -> Floats:
        return self.fit.valves.table[BACKLASH] if self.fit else np.zeros(self.model.size)

    def allowance(self, settings: Settings) -> float:
        """How much disk margin the model's error may cost at these settings."""
        key = np.concatenate([getattr(settings, name).ravel() for name in FIELDS]).tobytes()
        if key not in self._allowances:
            own = disk_margin(self.model, settings)
            gaps = [disk_margin(peer, settings) - own for peer in self.peers[:MARGIN_PEERS]]
            self._allowances[key] = 2 * float(np.sqrt(np.mean(np.square(gaps or [0.0]))))
        return self._allowances[key]


@dataclass(frozen=True)
class Identifier:
    """What identification needs to know of a unit beyond its trace."""

    op_limits: Floats
    scales: Floats
    """The size of a move that matters in each PV."""
    scan: float
    hold: float
    link_delay: float = 0.0
    """Added to every delay: the times of the samples are uncertain by this much."""
    seed: int = 0

    def estimate(self, trace: Trace, ran_stably: Sequence[Settings], earlier: Estimate | None = None) -> Estimate:
        """The likeliest model that is stable on all settings that ran stably. Raises IdentificationError."""
        data = Observations.of(trace, self.op_limits, self.scales, self.scan, self.hold)
        return estimate_from(data, ran_stably, earlier, self.link_delay, self.seed)


def estimate_from(
    data: Observations,
    ran_stably: Sequence[Settings],
    earlier: Estimate | None = None,
    link_delay: float = 0.0,
    seed: int = 0,
) -> Estimate:
    """As `Identifier.estimate`, from a session's trace or from a record."""
    likelihood = Likelihood(data)
    start = earlier.fit if earlier and earlier.fit else _first_order(likelihood, Valves.ideal(len(data.loops)))
    likelihood = likelihood.coupled_by(likelihood.polished(start, 3)[0])
    for fit in _with_last_resort(likelihood, start, afresh=earlier is None):
        if len(data.loops) > 1:
            likelihood = likelihood.coupled_by(fit)
        fit = likelihood.polished(fit)[0]
        model = fit.model(data).delayed(link_delay)
        if _stable(model, ran_stably):
            covariance, widening = likelihood.uncertainty(fit)
            unlike = _rivals(likelihood, fit, widening)
            rivals = [(each.model(data).delayed(link_delay), far) for each, far in unlike]
            credible = tuple(rival for rival in rivals if _stable(rival[0], ran_stably))
            peers = _peers(likelihood, fit, covariance, widening, ran_stably[:1], link_delay, seed)
            found = Estimate(model, peers, credible, _noise(data, fit), fit)
            return replace(found, errors=_errors(data, fit, found))
    raise IdentificationError(
        "every model that fits the test is unstable on settings that ran stably; raise setpoint_step or hold"
    )


def _peers(
    likelihood: Likelihood,
    fit: Fit,
    covariance: Floats,
    widening: float,
    running: Sequence[Settings],
    link_delay: float,
    seed: int,
) -> tuple[Model, ...]:
    data, rng = likelihood.data, np.random.default_rng(seed)
    low, high, _ = fit.ranges(data)
    deviations, best = np.sqrt(np.diag(covariance)), likelihood.deviance(fit)
    strengths, directions = np.linalg.eigh(covariance / np.outer(deviations, deviations))
    axes = list((deviations[:, None] * directions * np.sqrt(np.maximum(strengths, 0))).T)

    def moved(shift: Floats) -> Fit:
        return fit.with_values(within(fit.values + shift, covariance, low, high))

    # A long valley of the deviance is curved, and a straight line leaves it for models that the data rules out.
    for axis in compress(axes, strengths > 1):
        for _ in range(8):
            if max(likelihood.deviance(moved(side * axis)) for side in (-2, 2)) - best < 12 * widening:
                break
            axis *= 0.6
    size, peers = len(data.loops), []
    for draw in _evenly_normal(rng, PEERS, len(low) + 2 * size):
        shift, gains, delays = np.split(draw, [len(low), len(low) + size])
        for share in (1.0, 0.6, 0.3, 0.0):
            drawn = moved(share * shift @ np.array(axes))
            model = drawn.model(data).delayed(link_delay)
            plausible = likelihood.deviance(drawn) - best < 4 * widening * (len(low) + 4)
            if plausible and _stable(model, running):
                break
        rows = zip(model.elements, 1 + LEAST_ERROR * delays, strict=True)
        peers.append(
            Model.of(
                [[_scaled(*pair, d) for pair in zip(row, 1 + LEAST_ERROR * gains, strict=True)] for row, d in rows]
            )
        )
    return tuple(peers)


def _first_order(likelihood: Likelihood, valves: Valves) -> Fit:
    return Fit(tuple(RowSearch(likelihood, valves, row).first_order() for row in likelihood.data.loops), valves)


def _with_last_resort(likelihood: Likelihood, start: Fit, *, afresh: bool) -> Iterator[Fit]:
    yield from [start] if likelihood.data.steady else _candidates(likelihood, start, afresh=afresh)
    # A richer fit can spend its freedom on a resonance that no test excited. The plainest one cannot.
    yield _first_order(likelihood, start.valves)


def _candidates(likelihood: Likelihood, start: Fit, *, afresh: bool) -> list[Fit]:
    """Fits of either structure, the thriftiest first."""
    data = likelihood.data
    if isinstance(start.parts[0], Inventories):
        # Separate elements lost to this structure on less data, and more data only widens such a gap.
        if coupled := _coupled(likelihood, start):
            return [coupled, start]
        start, afresh = _first_order(likelihood, start.valves), True
    fits = _separate(likelihood, start, afresh)
    if len(data.loops) > 1:
        guess = Fit((from_balances(data, fits[0].valves),), fits[0].valves)
        # Valves that separate elements could not see may yet close a modest gap.
        rival = likelihood.deviance(fits[0]) + 0.1 * sum(len(each.values) for each in data.readings)
        if coupled := _coupled(likelihood, guess, rival):
            # This structure is the narrower one, and wrongly chosen it would be too sure of itself. So it must fit
            # clearly better, or as well with far fewer parameters.
            saved = len(fits[0].values) - len(coupled.values)
            allowed = PRICE * (saved / 2 - 2 * len(data.loops))
            better = likelihood.deviance(coupled) < likelihood.deviance(fits[0]) + allowed
            fits.insert(0 if better else 1, coupled)
    return fits


def _coupled(likelihood: Likelihood, start: Fit, rival: float = np.inf) -> Fit | None:
    fit = pruned(likelihood, start, rival)
    if fit is None:
        return None
    with_valves = with_best_valves(likelihood, fit)
    return (
        fit if np.array_equal(with_valves.valves.table != 0, fit.valves.table != 0) else pruned(likelihood, with_valves)
    )


def _separate(likelihood: Likelihood, start: Fit, afresh: bool) -> list[Fit]:
    """The best rows, then each mix with a row of the other kind: stable or unstable."""

    def refined(fit: Fit) -> list[Row]:
        rows = [part for part in fit.parts if isinstance(part, Row)]
        return [RowSearch(likelihood, fit.valves, row.row).best_from(row) for row in rows]

    fit = replace(start, parts=tuple(refined(start)))
    with_valves = with_best_valves(likelihood, fit)
    changed = not np.array_equal(with_valves.valves.table != 0, fit.valves.table != 0)
    rows = refined(with_valves) if changed else [part for part in with_valves.parts if isinstance(part, Row)]
    if not afresh and len(rows) > 1 and all(row.runaway is None for row in rows):
        return [replace(with_valves, parts=tuple(rows)), start]
    kinds = [RowSearch(likelihood, with_valves.valves, row.row).or_runaway(row) for row in rows]
    mixes = [mix for mix in product((0, 1), repeat=len(rows)) if sum(mix) < 2]
    return [replace(with_valves, parts=tuple(each[k] for each, k in zip(kinds, mix, strict=True))) for mix in mixes]


def _stable(model: Model, ran: Sequence[Settings]) -> bool:
    try:
        return all(is_stable(model, settings) for settings in ran)
    except ValueError:
        return False


def _rivals(likelihood: Likelihood, fit: Fit, widening: float) -> list[tuple[Fit, float]]:
    """What draws around the fit would miss: another slow lag, a weak path, and backlash that is there or not."""
    best = likelihood.deviance(fit)
    found = []
    for k, row in enumerate(fit.parts):
        if isinstance(row, Row):
            search = RowSearch(likelihood, fit.valves, row.row)
            others = search.other_lags(row) + ([search.with_every_path(row)] if None in row.paths else [])
            found += [replace(fit, parts=(*fit.parts[:k], each, *fit.parts[k + 1 :])) for each in others]
            found += filter(None, [other_valve(likelihood, fit, BACKLASH, row.row, widening * RULED_OUT**2)])
    distances = [np.sqrt(max((likelihood.deviance(each) - best) / widening, NEAREST**2)) for each in found]
    return [(each, float(far)) for each, far in zip(found, distances, strict=True) if far < RULED_OUT]


def _evenly_normal(rng: np.random.Generator, count: int, size: int) -> Floats:
    """Normal draws in opposite pairs, made orthogonal so that few of them have the right mean and covariance."""
    left, _, right = np.linalg.svd(rng.standard_normal((count // 2, size)), full_matrices=False)
    half = left @ right * np.sqrt(max(count // 2, size))
    return np.stack([half, -half], axis=1).reshape(count, size)


def _scaled(element: Element | None, gain: float, delay: float) -> Element | None:
    return element and Element(tuple(float(gain * c) for c in element.num), element.den, float(delay * element.delay))


def _errors(data: Observations, fit: Fit, estimate: Estimate) -> tuple[float, ...]:
    s, rows = 0.5j / (fit.dead_times(data) + 1) / data.step, list(data.loops)
    effects = np.array([model.response(s)[rows, rows] for model in estimate.models]) * data.swings
    gaps = np.linalg.norm(effects - effects[0], axis=2) / (np.linalg.norm(effects[0], axis=1) + 1e-300)
    return tuple((estimate.spread.below(-gaps) / np.sqrt(2)).tolist())


def _noise(data: Observations, fit: Fit) -> Floats:
    """From the residual's curvature over half a dead time: longer than a PV filter, and too short for the load."""
    variances = []
    for (row, whole), dead in zip(fit.residuals(data).items(), fit.dead_times(data), strict=True):
        readings, pieces = data.readings[row], [whole[piece] for piece in data.pieces(row)]
        span = int(np.clip(dead / 2 / readings.period, 1, max(map(len, pieces)) // 8))
        long = (each for each in pieces if len(each) > 2 * span)
        curvature = np.concatenate([each[2 * span :] - 2 * each[span:-span] + each[: -2 * span] for each in long])
        variances.append(max(np.mean(curvature**2) / 6 + readings.scatter, 0.0))
    return np.sqrt(variances)
