"""A MIMO model with its uncertainty, kept up to date as a session's record grows."""

from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from gateway.tuning.arrays import Floats
from gateway.tuning.identify.bends import best_bends
from gateway.tuning.identify.coupled import CoupledFit, balance_fit, fit_coupled
from gateway.tuning.identify.goal import CORNER_CAP, THRIFT, Goal, Whitener
from gateway.tuning.identify.record import Record
from gateway.tuning.identify.rows import ElementFit, rough_row
from gateway.tuning.model import Model
from gateway.tuning.robust.loop import is_stable
from gateway.tuning.robust.margins import disk_margin
from gateway.tuning.settings import FIELDS, Settings
from gateway.tuning.trace import Trace

Fit = ElementFit | CoupledFit
PEERS = 6
BEND_ROUNDS = 3
NEARLY_EXACT = 0.015
"""A coupled model that fits this well leaves the costly search over separate elements nothing to find."""
START_AGAIN = 0.05
"""If the first model predicts worse than this, its structure is chosen again from all the data."""
GOOD_ENOUGH = 0.01
"""A model that predicts new data this well is not fitted again."""


class IdentificationError(Exception):
    """The data supports no model that can be trusted."""


@dataclass(frozen=True)
class Estimate:
    model: Model
    peers: tuple[Model, ...] = ()
    """Models that fit the data about as well."""
    errors: tuple[float, ...] = (0.0,)
    """For each measurement, the relative error in predicting data that had not been fitted."""
    fit: Fit | None = None
    _allowances: dict[bytes, float] = field(default_factory=dict, init=False, repr=False, compare=False)

    @property
    def bends(self) -> Floats | None:
        """Of the valves. The model is the plant's slope at its operating point."""
        return self.fit.bends if self.fit else None

    @property
    def error(self) -> float:
        return float(np.sqrt(np.mean(np.square(self.errors))))

    def allowance(self, settings: Settings) -> float:
        """How much disk margin the model's error may cost at these settings."""
        key = np.concatenate([getattr(settings, name).ravel() for name in FIELDS]).tobytes()
        if key not in self._allowances:
            self._allowances[key] = self._allowance(settings)
        return self._allowances[key]

    def _allowance(self, settings: Settings) -> float:
        own = disk_margin(self.model, settings)
        gaps = [min(disk_margin(peer, settings) - own, 0.0) for peer in self.peers]
        scatter = np.sqrt(np.mean(np.square(gaps))) if gaps else 0.0
        # Near a peak of μ, a relative error ε in the plant costs about ε of margin. The measured error is spread
        # over all frequencies and comes from the model before its latest refit, so half of it is counted.
        return float(np.hypot(self.error / 2, 2 * scatter))


@dataclass(frozen=True)
class Identifier:
    """What identification needs to know of a unit beyond its trace."""

    op_limits: Floats
    scan: float
    hold: float
    link_delay: float = 0.0
    """Added to every delay: the times of the samples are uncertain by this much."""
    seed: int = 0

    def first(self, trace: Trace, held_out: int, running: Settings) -> Estimate:
        """Fits the samples before `held_out`, validates on the rest, then fits them all."""
        record, fit = self._record(trace), None
        with suppress(IdentificationError):
            fit = self._afresh(self._record(trace[:held_out]), running)
        if fit is None or max(errors := _errors(fit, record, held_out)) > START_AGAIN:
            # The whole record may call for another structure. Its numbers are again fitted without the held-out part.
            fit = self._afresh(record, running)
            blind = fit.refitted(self._record(trace[:held_out]).bent(fit.bends), [0] * running.size)
            errors = _errors(blind, record, held_out)
        elif isinstance(fit, ElementFit) and (coupled := fit_coupled(record.bent(fit.bends), fit, fit)):
            fit = _ranked([fit, coupled], record, fit.corners)[0] if self._credible(coupled, record, running) else fit
        return self._refit(fit, record, errors, running)

    def update(self, old: Estimate, trace: Trace, unseen: int, running: Settings) -> Estimate:
        """Validates on the samples from `unseen` on, and fits again if they have something to teach."""
        assert old.fit
        record = self._record(trace)
        errors = _errors(old.fit, record, unseen)
        return (
            replace(old, errors=errors) if max(errors) < GOOD_ENOUGH else self._refit(old.fit, record, errors, running)
        )

    def _refit(self, fit: Fit, record: Record, errors: tuple[float, ...], running: Settings) -> Estimate:
        surprised, record = [int(error >= GOOD_ENOUGH) for error in errors], record.bent(fit.bends)
        if any(surprised):
            record = record.bent(best_bends(record, fit.terms, fit.corners, strict=True))
        if self._credible(refitted := fit.refitted(record, surprised), record, running):
            fit = refitted
        peers = fit.resampled(record.bent(fit.bends), PEERS, np.random.default_rng(self.seed))
        model, *others = (self._model(each, record.step) for each in (fit, *peers))
        return Estimate(model, tuple(others), errors, fit)

    def _afresh(self, record: Record, running: Settings) -> Fit:
        """Finds the valves' bends, then the structure that explains the record most thriftily."""
        rough = _rough(record)
        coupled = fit_coupled(record, rough, rough)
        if coupled and max(_errors(coupled, record, 0)) < NEARLY_EXACT and self._credible(coupled, record, running):
            return coupled
        for _ in range(BEND_ROUNDS):
            guesses = [
                best_bends(record, fit.terms, fit.corners, strict=False)
                for fit in (rough, balance_fit(record, rough)[0])
            ]
            records = [record.bent(bends) for bends in guesses if not np.allclose(bends, record.bends, 0.03, 0)]
            if not records:
                break
            options = [(rough, record), *((_rough(each), each) for each in records)]
            rough, record = min(options, key=lambda option: np.log(_misfits(option[0], option[1], rough.corners)).sum())
        refined = rough.refitted(record, [3] * running.size)
        coupled = fit_coupled(record, rough, refined)
        for fit in (*_ranked([refined, *([coupled] if coupled else [])], record, refined.corners), rough):
            if self._credible(fit, record, running):
                return fit
        raise IdentificationError(
            "the fitted model is unstable on settings that ran stably; use larger steps or a longer hold"
        )

    def _credible(self, fit: Fit, record: Record, running: Settings) -> bool:
        """The plant has just run stably on these settings, so a model that denies it is wrong."""
        try:
            return is_stable(self._model(fit, record.step), running)
        except ValueError:
            return False

    def _record(self, trace: Trace) -> Record:
        return Record.from_trace(trace, self.op_limits, self.scan, self.hold)

    def _model(self, fit: Fit, step: float) -> Model:
        return fit.model(step).delayed(self.link_delay)


def _rough(record: Record) -> ElementFit:
    return ElementFit(tuple(rough_row(record, row) for row in range(len(record.outputs))), record.bends)


def _misfits(fit: Fit, record: Record, corners: tuple[float, ...]) -> Floats:
    predicted = fit.contributions(record.bent(fit.bends)).sum(axis=1)
    residuals = [Goal(record, row, corner).residual(predicted[row]) for row, corner in enumerate(corners)]
    return np.sum(np.square(residuals), axis=1) + 1e-300


def _ranked(fits: list[Fit], record: Record, corners: tuple[float, ...]) -> list[Fit]:
    """Best first, by misfit counted in the price of a parameter."""
    goals = [Goal(record, row, corner) for row, corner in enumerate(corners)]
    misfits = np.array([_misfits(fit, record, corners) for fit in fits])
    prices = [[goal.price(misfit, THRIFT) for goal, misfit in zip(goals, each, strict=True)] for each in misfits]
    scores = (misfits / np.exp(np.log(prices).mean(axis=0))).sum(axis=1) + [fit.parameters for fit in fits]
    return [fits[k] for k in np.argsort(scores)]


def _errors(fit: Fit, record: Record, unseen: int) -> tuple[float, ...]:
    rows = enumerate(fit.contributions(record.bent(fit.bends)))
    return tuple(_error(record, row, parts, unseen) for row, parts in rows)


def _error(record: Record, row: int, contributions: Floats, unseen: int) -> float:
    """What noise cannot explain of the residual, relative to the effect of the inputs; drift is left out."""
    whiten = Whitener(record.weights, CORNER_CAP / record.window)
    fresh = record.edges[:-1] >= unseen
    parts = whiten(contributions)[:, fresh]
    measured = whiten(record.outputs[row][None])[0, fresh]
    excess = np.sum((measured - parts.sum(axis=0)) ** 2) - fresh.sum() * record.noise[row] ** 2
    return float(np.sqrt(max(excess, 0.0) / (np.maximum(np.sum(parts**2), measured @ measured) + 1e-300)))
