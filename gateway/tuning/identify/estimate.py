"""A MIMO model with its uncertainty, kept up to date as a session's record grows."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import product

import numpy as np

from gateway.tuning.arrays import Floats
from gateway.tuning.identify.elements import Row
from gateway.tuning.identify.inventories import Inventories, from_balances, pruned
from gateway.tuning.identify.likelihood import PRICE, Fit, Likelihood, within
from gateway.tuning.identify.observations import Observations
from gateway.tuning.identify.structure import RowSearch, with_best_valves
from gateway.tuning.identify.valves import BACKLASH, BEND, Valves
from gateway.tuning.model import Element, Model
from gateway.tuning.robust.loop import is_stable
from gateway.tuning.robust.margins import disk_margin
from gateway.tuning.settings import FIELDS, Settings
from gateway.tuning.trace import Trace

PEERS = 32
MARGIN_PEERS = 8
"""How many of them get a full μ analysis."""
LEAST_ERROR = 0.02
"""However clean the data, no input's gain or PV's delay is taken as known better than this (one deviation)."""


class IdentificationError(Exception):
    """The data supports no model that can be trusted."""


@dataclass(frozen=True)
class Estimate:
    model: Model
    peers: tuple[Model, ...] = ()
    """Models drawn from the fit's uncertainty: the plant could as well be any of them."""
    noise: Floats | None = None
    """The standard deviation of each PV's measurement noise."""
    fit: Fit | None = None
    _allowances: dict[bytes, float] = field(default_factory=dict, init=False, repr=False, compare=False)

    @property
    def bends(self) -> Floats | None:
        """Of the valves. The model is the plant's slope at its operating point."""
        return self.fit.valves.table[BEND] if self.fit else None

    @property
    def backlash(self) -> Floats:
        return self.fit.valves.table[BACKLASH] if self.fit else np.zeros(self.model.size)

    def errors(self, sample: float) -> list[float]:
        """The relative uncertainty (one deviation) of each loop's own response, where a tight loop would cross over."""
        errors = [0.0] * self.model.size
        for i, j, element in self.model.entries():
            if i == j and self.peers:
                s = np.array([0.5j / (element.dead_time + sample)])
                others = np.array([peer.response(s)[0, i, i] for peer in self.peers])
                errors[i] = float(np.sqrt(np.mean(np.abs(others / element.response(s) - 1) ** 2)))
        return errors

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
        likelihood = Likelihood(data)
        start = earlier.fit if earlier and earlier.fit else _first_order(likelihood, Valves.ideal(len(data.loops)))
        likelihood = likelihood.coupled_by(likelihood.polished(start, 3)[0])
        for fit in _candidates(likelihood, start, afresh=earlier is None):
            if len(data.loops) > 1:
                likelihood = likelihood.coupled_by(fit)
            fit = likelihood.polished(fit)[0] if not _runs_away(likelihood.polished(fit)[0]) else fit
            model = fit.model(data).delayed(self.link_delay)
            if all(_stable(model, settings) for settings in ran_stably):
                return Estimate(model, self._peers(likelihood, fit), _noise(data, fit, model), fit)
        raise IdentificationError(
            "every model that fits the test is unstable on settings that ran stably; raise setpoint_step or hold"
        )

    def _peers(self, likelihood: Likelihood, fit: Fit) -> tuple[Model, ...]:
        data, rng = likelihood.data, np.random.default_rng(self.seed)
        covariance, (low, high, _) = likelihood.uncertainty(fit)[0], fit.ranges(data)
        deviations = np.sqrt(np.diag(covariance))
        strengths, directions = np.linalg.eigh(covariance / np.outer(deviations, deviations))
        factor = deviations[:, None] * directions * np.sqrt(np.maximum(strengths, 0))
        size, peers = len(data.loops), []
        for draw in _evenly_normal(rng, PEERS, len(low) + 2 * size):
            shift, gains, delays = np.split(draw, [len(low), len(low) + size])
            drawn = fit.with_values(within(fit.values + factor @ shift, covariance, low, high))
            model = (fit if _runs_away(drawn) else drawn).model(data).delayed(self.link_delay)
            rows = zip(model.elements, 1 + LEAST_ERROR * delays, strict=True)
            peers.append(
                Model.of(
                    [[_scaled(*pair, d) for pair in zip(row, 1 + LEAST_ERROR * gains, strict=True)] for row, d in rows]
                )
            )
        return tuple(peers)


def _first_order(likelihood: Likelihood, valves: Valves) -> Fit:
    return Fit(tuple(RowSearch(likelihood, valves, row).first_order() for row in likelihood.data.loops), valves)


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
            price = PRICE * likelihood.uncertainty(coupled)[1]
            better = likelihood.deviance(coupled) - likelihood.deviance(fits[0]) < price * (
                len(fits[0].values) - len(coupled.values)
            )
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
    kinds = [RowSearch(likelihood, with_valves.valves, row.row).or_runaway(row) for row in rows]
    mixes = [mix for mix in product((0, 1), repeat=len(rows)) if sum(mix) < 2]
    return [replace(with_valves, parts=tuple(each[k] for each, k in zip(kinds, mix, strict=True))) for mix in mixes]


def _runs_away(fit: Fit) -> bool:
    return any(isinstance(part, Inventories) and part.runs_away for part in fit.parts)


def _stable(model: Model, settings: Settings) -> bool:
    try:
        return is_stable(model, settings)
    except ValueError:
        return False


def _evenly_normal(rng: np.random.Generator, count: int, size: int) -> Floats:
    """Normal draws in opposite pairs, made orthogonal so that few of them have the right mean and covariance."""
    left, _, right = np.linalg.svd(rng.standard_normal((count // 2, size)), full_matrices=False)
    half = left @ right * np.sqrt(max(count // 2, size))
    return np.stack([half, -half], axis=1).reshape(count, size)


def _scaled(element: Element | None, gain: float, delay: float) -> Element | None:
    return element and Element(tuple(float(gain * c) for c in element.num), element.den, float(delay * element.delay))


def _noise(data: Observations, fit: Fit, model: Model) -> Floats:
    """From the residual's curvature over half a dead time: longer than a PV filter, and too short for the load."""
    variances = []
    for (row, residual), readings in zip(fit.residuals(data).items(), data.readings, strict=True):
        own = model.elements[row][row]
        span = int(np.clip((own.dead_time if own else 0.0) / 2 / data.step / readings.period, 1, len(residual) // 8))
        curvature = residual[2 * span :] - 2 * residual[span:-span] + residual[: -2 * span]
        variances.append(max(np.mean(curvature**2) / 6 + readings.scatter, 0.0))
    return np.sqrt(variances)
