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
        self.pieces, known = data.pieces(row), []
        for piece in self.pieces:
            since = time[piece] - piece.start
            fading = [] if data.at_rest and not piece.start else _spans(1.0, len(since) / SPANS_A_RECORD, 4.0).tolist()
            for shape in (np.ones_like(since), since / len(since), *(np.exp(-since / span) for span in fading)):
                known.append(np.pad(shape, (piece.start, len(time) - piece.stop)))
        for other, (readings, series) in enumerate(zip(data.readings, innovations, strict=False)):
            if other != row:
                finished = np.searchsorted(readings.starts + readings.width, own.starts, side="right")
                for span in _spans(2.0, 2 * len(series) / SPANS_A_RECORD, 4.0):
                    known.append(np.append(0.0, lfilter([1.0], [1.0, 1 / span - 1], series))[finished])
        self.known = np.array(known)

    def __call__(self, residual: Floats) -> "Whitened":
        return Whitened(self, residual)


class Offsets(NoiseModel):
    """Takes up nothing but each stretch's offset, which makes a fit plain least squares. Only for open-loop data."""

    def __init__(self, data: Observations, row: int, innovations: Sequence[Floats] = ()) -> None:
        super().__init__(data, row)
        self.known = np.array([np.arange(self.known.shape[1]) >= piece.start for piece in self.pieces], dtype=float)

    def __call__(self, residual: Floats) -> "Whitened":
        return _Centred(self, residual)


class Whitened:
    """One residual, under the noise model that suits it best."""

    def __init__(self, model: NoiseModel, residual: Floats) -> None:
        self._rates, self._pieces = model.rates, model.pieces
        self._regressors, moves = self._regression(residual, model.known)
        gram = self._regressors @ self._regressors.T
        sizes = np.sqrt(np.diag(gram)) + 1e-150
        scaling = np.outer(sizes, sizes)
        self._inverse = np.linalg.inv(gram / scaling + 1e-11 * np.eye(len(gram))) / scaling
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
        filtered = self._through_filter(signals)
        return filtered - (filtered @ self._regressors.T) @ self._inverse @ self._regressors

    def _regression(self, residual: Floats, known: Floats) -> tuple[Floats, Floats]:
        """What predicts, and what is predicted."""
        moves = np.diff(residual, prepend=residual[0])
        moves[[piece.start for piece in self._pieces]] = 0.0
        return _joined([_regressors(residual[at], self._rates, _cut(known, at)) for at in self._pieces]), moves

    def _through_filter(self, signals: Floats) -> Floats:
        return _joined([_filtered(_cut(signals, at), self._rates, self._weights) for at in self._pieces])


class _Centred(Whitened):
    def _regression(self, residual: Floats, known: Floats) -> tuple[Floats, Floats]:
        return known, residual

    def _through_filter(self, signals: Floats) -> Floats:
        return signals


def _cut(signals: Floats, at: slice) -> Floats:
    """Contiguous, so that one compiled version serves."""
    return np.ascontiguousarray(signals[:, at])


def _joined(pieces: list[Floats]) -> Floats:
    return pieces[0] if len(pieces) == 1 else np.hstack(pieces)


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
