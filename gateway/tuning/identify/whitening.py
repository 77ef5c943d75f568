"""The noise model: a residual is predicted from its own past, averaged over spans an octave apart.

That covers white and filtered noise, a wandering load and a drifting integrator alike. What it cannot predict are
the innovations, which are independent of the outputs even in closed loop. A fit that makes them least is unbiased.
"""

from collections.abc import Sequence

import numpy as np
from numba import njit
from scipy.signal import lfilter

from gateway.tuning.arrays import Floats
from gateway.tuning.identify.observations import Observations

SPANS_A_RECORD = 40
"""A longer average has too few independent values to be fitted, and lets a wrong model look right."""


def _spans(first: float, last: float, ratio: float) -> Floats:
    return first * ratio ** np.arange(max(int(np.log(last / first) / np.log(ratio)), 0) + 1)


class NoiseModel:
    """For one PV. It also takes up the offset, a drift, and whatever was left of the past when the record began."""

    def __init__(self, data: Observations, row: int, innovations: Sequence[Floats] = ()) -> None:
        """Given every PV's `innovations`, it predicts from the others' too, as one load disturbs several PVs."""
        own = data.readings[row]
        window, time = data.window / own.period, np.arange(len(own.values), dtype=float)
        longest = len(time) / SPANS_A_RECORD
        self.rates = 1 / _spans(2.0, longest, 2.0)
        self.run = max(round(window / 8), 4)
        """How many innovations in a row a wrong structure may leave alike."""
        known = [np.ones_like(time), time / len(time), *(np.exp(-time / span) for span in _spans(1.0, longest, 4.0))]
        for other, (readings, series) in enumerate(zip(data.readings, innovations, strict=False)):
            if other != row:
                finished = np.searchsorted(readings.starts + readings.width, own.starts, side="right")
                for span in _spans(2.0, 2 * len(series) / SPANS_A_RECORD, 4.0):
                    known.append(np.append(0.0, lfilter([1.0], [1.0, 1 / span - 1], series))[finished])
        self.known = np.array(known)

    def __call__(self, residual: Floats) -> "Whitened":
        return Whitened(self, residual)


class Whitened:
    """One residual, under the noise model that suits it best."""

    def __init__(self, model: NoiseModel, residual: Floats) -> None:
        self._rates = model.rates
        self._regressors = _regressors(residual, model.rates, model.known)
        gram = self._regressors @ self._regressors.T
        sizes = np.sqrt(np.diag(gram)) + 1e-150
        scaling = np.outer(sizes, sizes)
        self._inverse = np.linalg.inv(gram / scaling + 1e-11 * np.eye(len(gram))) / scaling
        moves = np.diff(residual, prepend=residual[0])
        self._weights = self._inverse @ (self._regressors @ moves)
        self.innovations = moves - self._weights @ self._regressors
        self.freedom = max(len(residual) - len(gram), 1)
        self.variance = float(self.innovations @ self.innovations) / self.freedom + 1e-300

    @property
    def deviance(self) -> float:
        """Twice the negative log-likelihood, but for a constant."""
        return self.freedom * float(np.log(self.variance))

    def alike(self, signals: Floats) -> Floats:
        """Signals through the same filter, less what the noise model could take up."""
        filtered = _filtered(signals, self._rates, self._weights)
        return filtered - (filtered @ self._regressors.T) @ self._inverse @ self._regressors


@njit(cache=True, fastmath=True)
def _regressors(residual: Floats, rates: Floats, known: Floats) -> Floats:
    """The last value, the last two moves, and how far each running average lies from the last value."""
    own = 3 + len(rates)
    rows = np.zeros((own + len(known), len(residual)))
    rows[own:] = known
    averages = np.full(len(rates), residual[0])
    for k in range(1, len(residual)):
        last, before = residual[k - 1], residual[max(k - 2, 0)]
        rows[0, k], rows[1, k], rows[2, k] = last - residual[0], last - before, before - residual[max(k - 3, 0)]
        for span in range(len(rates)):
            averages[span] += rates[span] * (last - averages[span])
            rows[3 + span, k] = averages[span] - last
    return rows


@njit(cache=True, fastmath=True)
def _filtered(signals: Floats, rates: Floats, weights: Floats) -> Floats:
    result = np.zeros_like(signals)
    for row in range(len(signals)):
        signal = signals[row]
        averages = np.full(len(rates), signal[0])
        for k in range(1, len(signal)):
            last, before = signal[k - 1], signal[max(k - 2, 0)]
            expected = last + weights[0] * (last - signal[0]) + weights[1] * (last - before)
            expected += weights[2] * (before - signal[max(k - 3, 0)])
            for span in range(len(rates)):
                averages[span] += rates[span] * (last - averages[span])
                expected += weights[3 + span] * (averages[span] - last)
            result[row, k] = signal[k] - expected
    return result
