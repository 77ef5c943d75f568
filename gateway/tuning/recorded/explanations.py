"""The session's estimate of a record, and the other explanations that a record leaves open."""

from dataclasses import replace

import numpy as np

from gateway.tuning.identify.elements import Row
from gateway.tuning.identify.estimate import NEAREST, Estimate, estimate_from
from gateway.tuning.identify.likelihood import PRICE, Fit, Likelihood
from gateway.tuning.identify.observations import Observations
from gateway.tuning.identify.spread import CONFIDENT
from gateway.tuning.identify.valves import Valves
from gateway.tuning.recorded.first_guess import first_order
from gateway.tuning.recorded.summary import Summary
from gateway.tuning.trace import noise_level

VAGUEST = 0.25
"""The most relative uncertainty (one deviation) of a response at crossover that still tells something."""
CLEAN = 0.005
"""The share of a PV's variance, beyond noise, that a plain fit of a clean step test leaves."""
APART = 0.1
"""A smaller share between two gains is no disagreement."""
HELD = 0.95
"""The share of samples in which the outputs of a step test stand still."""


def explained(data: Observations) -> Estimate:
    """Raises IdentificationError."""
    estimate = _from(data, _first_order(data))
    if estimate.backlash.any():
        # Few reversals cannot tell backlash from delay, so the settings must suit both explanations.
        without = replace(data, ideal_valves=True)
        estimate = _with_rival(estimate, _from(without, _first_order(without)), CONFIDENT)
    # In a short test, a slow mode passes for a wandering load, and an early step for the initial state.
    # Where a fit with neither follows the PVs as closely and says otherwise, it is the plainer explanation.
    plain = _clean_step_test(data)
    if plain and max(estimate.errors) > VAGUEST:
        return plain
    if plain and any(_differ(estimate, plain, loop, data.window * data.step) for loop in data.loops):
        return _with_rival(plain, estimate, NEAREST)
    return estimate


def _first_order(data: Observations) -> Fit:
    return Fit(tuple(first_order(data, row)[0] for row in data.loops), Valves.ideal(len(data.loops)))


def _from(data: Observations, start: Fit) -> Estimate:
    return estimate_from(data, [], Estimate(start.model(data), fit=start))


def _with_rival(estimate: Estimate, rival: Estimate, distance: float) -> Estimate:
    return replace(estimate, rivals=(*estimate.rivals, (rival.model, distance)))


def _clean_step_test(data: Observations) -> Estimate | None:
    """First-order paths by least squares, from rest. None unless the loops were open and these fit closely."""
    if np.mean(np.diff(data.outputs[:, data.window :]) == 0) < HELD:
        return None
    data = replace(data, unknown_pasts=(), ideal_valves=True, steady=True)
    likelihood, fit = Likelihood(data), _first_order(data)
    for loop, left in likelihood.whitened(fit).items():
        values = data.readings[loop].values
        if left.variance - noise_level(values) ** 2 > CLEAN * values.var():
            return None
    price = PRICE * likelihood.uncertainty(fit)[1]
    rows = []
    for row in fit.parts:
        assert isinstance(row, Row)
        for source in (source for source in data.loops if source != row.row):
            fewer, deviance = likelihood.polished(Fit((row.with_path(source, None),), fit.valves))
            if deviance < likelihood.deviance(Fit((row,), fit.valves)) + price:
                row = row.with_path(source, None).with_values(fewer.values)
        rows.append(row)
    return _from(data, replace(fit, parts=tuple(rows)))


def _differ(estimate: Estimate, plain: Estimate, loop: int, hold: float) -> bool:
    """Whether both settle, on gains that are clearly apart."""
    own, other = (Summary.of(each, loop, loop, hold) for each in (estimate, plain))
    return bool(own and other and own.lag and other.lag and abs(own.gain.value / other.gain.value - 1) > APART)
