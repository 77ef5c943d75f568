"""The balanced multi-loop disk margin at the plant input, α = 1 / max μ(S − I/2)."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from gateway.tuning.arrays import Complexes, Floats
from gateway.tuning.model import Model
from gateway.tuning.robust import mu
from gateway.tuning.robust.loop import QUIET_GAIN, FeedbackLoop, on_axis, sensitivity, shares_dt
from gateway.tuning.robust.scalings import complex_peak
from gateway.tuning.settings import GAINS, Parameter, Settings

TOLERANCE = 1e-4
# μ(S − I/2) where the loop has no gain.
OPEN_LOOP = 0.5
BANDS = 12
# How far, as a factor, gains and dt may move from the settings that the bands were built around.
REACH = 10


def disk_margin(model: Model, settings: Settings) -> float:
    """α, from 0 (unstable) to 2: all loops' gains may change at once by (2 + α) / (2 − α) either way."""
    loop = FeedbackLoop.of(model, settings)
    if loop.stable_grid is None:
        return 0.0
    _, matrices = _with_peaks_refined(loop, loop.stable_grid)
    return 1 / max(complex_peak(matrices, TOLERANCE)[0], OPEN_LOOP)


def margin_curve(model: Model, settings: Settings) -> tuple[Floats, Floats]:
    """Frequencies in radians per time unit, and μ(S − I/2) at each. It says nothing about stability."""
    loop = FeedbackLoop.of(model, settings)
    grid = loop.smooth_grid(_lowest(loop), loop.nyquist) if loop.stable_grid is None else loop.stable_grid
    frequencies, matrices = _with_peaks_refined(loop, grid)
    return frequencies, mu.sweep(matrices, np.zeros(model.size), tolerance=TOLERANCE)


def _lowest(loop: FeedbackLoop) -> float:
    return loop.indentation or loop.slowest / 1000


def _disk_matrices(loop_gain: Complexes) -> Complexes:
    return sensitivity(loop_gain) - np.eye(loop_gain.shape[-1]) / 2


def _with_peaks_refined(loop: FeedbackLoop, grid: Floats) -> tuple[Floats, Complexes]:
    matrices = _disk_matrices(loop.response(on_axis(grid)))
    rough = np.linalg.norm(mu.balanced(matrices)[0], 2, axis=(1, 2))
    padded = np.pad(rough, 1)
    tops = np.flatnonzero((rough > padded[:-2]) & (rough >= padded[2:]) & (rough > 0.8 * rough.max()))
    positions = np.add.outer(tops, np.linspace(-1, 1, 24)[1:-1]).ravel()
    extra = np.interp(positions, np.arange(len(grid)), grid)
    frequencies, order = np.unique(np.concatenate([grid, extra]), return_index=True)
    return frequencies, np.concatenate([matrices, _disk_matrices(loop.response(on_axis(extra)))])[order]


class _Peak(NamedTuple):
    band: int
    value: float
    s: complex
    plant: Complexes
    matrix: Complexes
    d: Floats


class MarginBands:
    """The peaks of μ(S − I/2) in fixed frequency bands, as constraints for an optimiser.

    There is no stability test: too little gain on an unstable plant also gives low peaks, so check the result
    with `disk_margin`. A band above the Nyquist frequency reports 1/2.
    """

    def __init__(self, model: Model, around: Settings) -> None:
        loop = FeedbackLoop.of(model, around)
        low = _lowest(loop)
        continuous = FeedbackLoop(model, around, sampled=False)
        grid = loop.smooth_grid(low / REACH, loop.nyquist * REACH, density=32)
        loud = (continuous.gain_limit(grid) > QUIET_GAIN) & (grid < 2 * loop.nyquist)
        self._model = model
        self._grid = loop.with_delays_resolved(grid, loud)
        self._continuous = continuous.plant(on_axis(self._grid))
        self._edges = np.geomspace(low * REACH, loop.nyquist, BANDS + 1)[1:-1]
        self._sampled: tuple[float, Floats, Complexes] | None = None
        self._last: tuple[Settings, list[_Peak]] | None = None

    def peaks(self, settings: Settings) -> Floats:
        values = np.full(BANDS, OPEN_LOOP)
        for peak in self._peaks(settings):
            values[peak.band] = peak.value
        return values

    def jacobian(self, settings: Settings, parameters: Sequence[Parameter]) -> Floats:
        """d peak / d parameter: shape (bands, parameters)."""
        bands, _, s, plant, matrices, d = map(np.array, zip(*self._peaks(settings), strict=True))
        left, _, right = np.linalg.svd(matrices * d[:, :, None] / d[:, None, :])
        # dμ = Re(uᴴ·D·dS·D⁻¹·v) and dS = −S·dL·S, so dμ = Re(before·dL·after).
        sensitivities = matrices + np.eye(settings.size) / 2
        before = -np.einsum("ki,kij->kj", left[:, :, 0].conj() * d, sensitivities)
        after = np.einsum("kij,kj->ki", sensitivities, right[:, 0].conj() / d)
        measured = np.einsum("kij,kj->ki", plant, after)
        shapes = self._loop(settings).shapes(s)
        result = np.zeros((BANDS, len(parameters)))
        for index, (name, row, column) in enumerate(parameters):
            if name in GAINS:
                result[bands, index] = (before[:, row] * shapes[name][:, row] * measured[:, column]).real
            elif name == "dt":
                slope = self._dt_slope(settings, row, s)
                result[bands, index] = np.einsum("ki,kij,kj->k", before, slope, after).real
        return result

    def _loop(self, settings: Settings) -> FeedbackLoop:
        return FeedbackLoop(self._model, settings, shares_dt(settings))

    def _dt_slope(self, settings: Settings, row: int, s: Complexes) -> Complexes:
        """dL / d dt. Both points lie off the present dt, so both use the same form of the plant."""
        parameter, step = Parameter("dt", row, row), 1e-6 * settings.dt[row]
        below, above = (
            self._loop(settings.with_values([(parameter, settings[parameter] + change)])).response(s)
            for change in (-step, step)
        )
        return (above - below) / (2 * step)

    def _plant(self, loop: FeedbackLoop) -> tuple[Floats, Complexes]:
        count = max(int(np.searchsorted(self._grid, loop.nyquist)), 1)
        if not loop.sampled:
            return self._grid[:count], self._continuous[:count]
        if self._sampled is None or self._sampled[0] != loop.nyquist:
            grid = np.append(self._grid[:count], loop.nyquist)
            self._sampled = loop.nyquist, grid, loop.plant(on_axis(grid))
        return self._sampled[1:]

    def _peaks(self, settings: Settings) -> list[_Peak]:
        if self._last is None or self._last[0] != settings:
            loop = self._loop(settings)
            grid, plant = self._plant(loop)
            matrices = _disk_matrices(loop.controller(on_axis(grid)) @ plant)
            found = []
            for band, (start, end) in enumerate(pairwise([0, *np.searchsorted(grid, self._edges), len(grid)])):
                if start < end:
                    value, offset, d = complex_peak(matrices[start:end], TOLERANCE)
                    at = start + offset
                    found.append(_Peak(band, value, 1j * grid[at], plant[at], matrices[at], d))
            self._last = settings, found
        return self._last[1]
