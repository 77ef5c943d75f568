"""Whether the plant still answers its outputs as it did when a model was fitted."""

from dataclasses import dataclass

import numpy as np
from scipy.stats import chi2

from gateway.tuning.arrays import Floats
from gateway.tuning.identify.likelihood import Fit, Likelihood
from gateway.tuning.identify.observations import Observations

FALSE_ALARMS = 1e-3
"""For each PV of an unchanged plant."""
DRIFT = 0.06
"""No plant is just the same on another day: each trait of a response may differ by this share (one deviation)."""


@dataclass(frozen=True)
class Agreement:
    """Each array has a value for each PV."""

    misfits: Floats
    """Above 1, the response has changed by more than noise, load, the model's uncertainty and drift explain."""
    noticeable: Floats
    """The least change in gain that would have shown, as a share."""

    @property
    def holds(self) -> bool:
        return bool(self.misfits.max() <= 1)


def agreement(fit: Fit, earlier: Observations, present: Observations) -> Agreement:
    """A score test of the present data against the fit to the earlier data. Both have the same step and hold."""
    covariance, _ = Likelihood(earlier).coupled_by(fit).uncertainty(fit)
    # The noise is what the present data's own best fit leaves, or a change would pass for noise.
    likelihood = Likelihood(present)
    own = likelihood.polished(fit)[0]
    likelihood = likelihood.coupled_by(own)
    own = likelihood.polished(own)[0]
    whitened, widening = likelihood.whitened(own), likelihood.uncertainty(own)[1]
    inputs, found, start = fit.valves.inputs(present), [], 0
    for part in fit.parts:
        at, start = slice(start, start + len(part.values)), start + len(part.values)
        rows = zip(part.rows, part.residuals(present, inputs), part.residuals(present, 0 * inputs), strict=True)
        for (row, residual, whole), slopes in zip(rows, part.slopes(present, inputs), strict=True):
            white = whitened[row]
            signals = white.alike(np.vstack([residual, whole - residual, slopes])) / np.sqrt(widening * white.variance)
            found.append(_judged(signals[0], signals[1], signals[2:], covariance[at, at]))
    return Agreement(*np.array(found).T)


def _judged(residual: Floats, response: Floats, slopes: Floats, covariance: Floats) -> tuple[float, float]:
    """One PV's misfit and noticeable change, from signals whose noise is white and of size 1."""
    sizes = np.linalg.norm(slopes, axis=1)
    if not sizes.any():
        return 0.0, np.inf
    _, strengths, traits = np.linalg.svd(slopes[sizes > 0] / sizes[sizes > 0, None], full_matrices=False)
    traits = traits[strengths > 1e-3 * strengths[0]]
    effects = traits @ slopes.T
    spread = (1 + DRIFT**2 * response @ response) * np.eye(len(traits)) + effects @ covariance @ effects.T
    misfit, doubling = (
        np.sqrt(each @ np.linalg.solve(spread, each) / chi2.isf(FALSE_ALARMS, len(traits)))
        for each in (traits @ residual, traits @ response)
    )
    return float(misfit), float(1 / max(doubling, 1e-9))
