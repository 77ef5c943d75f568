"""First-order and integrating models from a historian's record, open or closed loop. Times are in seconds."""

import math
from dataclasses import dataclass

import numpy as np

from gateway.tuning.arrays import Floats
from gateway.tuning.identify.averaged import AveragedRecord
from gateway.tuning.identify.criterion import FitCriterion, likeliest_corner
from gateway.tuning.identify.estimate import IdentificationError
from gateway.tuning.identify.fotd import Fotd
from gateway.tuning.identify.rows import RowFit, RowProblem
from gateway.tuning.identify.shapes import LAG, Shape

FEWEST_SAMPLES, MOST_SAMPLES, MOST_BLOCKS = 20, 4_000_000, 8000
GAP = 5.0
"""A PV that is interpolated over this many of its usual intervals carries no weight there."""
STEADY_MISFIT = 0.01
"""If plain least squares leaves more than this share of the variance beyond noise, the plant is taken to drift."""
CORNER_CAP = 100.0
"""Radians a window. Routine operation can drift much faster than a plant under test."""
VAGUEST_GAIN = 0.3
RESAMPLES = 24


@dataclass(frozen=True)
class Evenly:
    """Signals on one even grid: shape (signals, samples)."""

    step: float
    ops: Floats
    pvs: Floats
    known: Floats
    """1 where every PV was really measured nearby."""

    @classmethod
    def of(cls, times: Floats, ops: Floats, pvs: Floats) -> "Evenly":
        """From uneven rows with NaN for what is missing. Outputs hold their last value; PVs are interpolated."""
        counts = [int(np.isfinite(signal).sum()) for signal in (*ops, *pvs)]
        if min(counts[len(ops) :]) < FEWEST_SAMPLES or min(counts) < 1:
            raise IdentificationError(f"a model needs at least {FEWEST_SAMPLES} good values of each PV")
        spacings = [float(np.median(np.diff(times[np.isfinite(pv)]))) for pv in pvs]
        step = max(min(spacings), (times[-1] - times[0]) / MOST_SAMPLES)
        grid = times[0] + step * np.arange(int((times[-1] - times[0]) / step + 1e-6) + 2)
        held, measured, known = [], [], np.ones(len(grid) - 1)
        for op in ops:
            at, values = times[np.isfinite(op)], op[np.isfinite(op)]
            at = np.concatenate([[grid[0]], at[1:], [grid[-1] + step]])
            area = np.concatenate([[0], np.cumsum((values - values[0]) * np.diff(at))])
            held.append(values[0] + np.diff(np.interp(grid, at, area)) / step)
        for pv, spacing in zip(pvs, spacings, strict=True):
            at = times[np.isfinite(pv)]
            measured.append(np.interp(grid[:-1], at, pv[np.isfinite(pv)]))
            after = np.clip(np.searchsorted(at, grid[:-1]), 1, len(at) - 1)
            known *= np.minimum(np.abs(at[after] - grid[:-1]), np.abs(at[after - 1] - grid[:-1])) <= GAP * spacing
        return cls(step, np.array(held), np.array(measured), known)


@dataclass(frozen=True)
class Fitted:
    """One PV's dependence on each output."""

    models: list[Fotd | None]
    spreads: list[Fotd | None]
    """One standard deviation of each number, by the bootstrap."""
    explained: float
    """The share of the PV's variance; of its changes, where it drifts."""
    drifts: bool
    noise: float
    times: Floats
    measured: Floats
    predicted: Floats


def fit_history(data: Evenly, before: Floats, names: list[str]) -> list[Fitted]:
    """`before` is each output's value ahead of the first row; `names` are the outputs'."""
    moves = data.ops - before[:, None]
    _require_excitation(moves, data, names)
    return [_fit(moves, data, pv) for pv in data.pvs]


def require_clear(fitted: Fitted, source: int, pv: str, op: str) -> Fotd:
    model, spread = fitted.models[source], fitted.spreads[source]
    if model is None or spread is None or spread.gain > VAGUEST_GAIN * abs(model.gain) or fitted.explained < 0.05:
        raise IdentificationError(
            f"too little excitation: the effect of {op} on {pv} does not stand out from noise and drift; "
            "use a record with larger or longer moves"
        )
    return model


def _require_excitation(moves: Floats, data: Evenly, names: list[str]) -> None:
    for name, move, op in zip(names, moves, data.ops, strict=True):
        if np.abs(move).max() <= 1e-9 * np.abs(op).max():
            raise IdentificationError(
                f"too little excitation: {name} never moves; if it stepped just before the first row, "
                "give its earlier value with --op-before"
            )
        # A controller at a fixed setpoint moves its output by the PV alone. A fit would find its inverse.
        changes = np.diff(op)
        law = np.vstack(
            [np.diff(data.pvs), data.pvs[:, 1:] - data.pvs.mean(axis=1, keepdims=True), np.ones(len(changes))]
        )
        rest = changes - np.linalg.lstsq(law.T, changes)[0] @ law
        if np.count_nonzero(changes) > len(changes) / 10 and rest @ rest < 0.02 * (changes @ changes):
            raise IdentificationError(
                f"too little excitation: {name} only follows the PV, as in auto at a fixed setpoint; "
                "use a record with setpoint changes or manual moves"
            )
    unit = moves / np.linalg.norm(moves, axis=1, keepdims=True)
    if np.linalg.eigvalsh(unit @ unit.T)[0] < 1e-3:
        raise IdentificationError(
            "too little excitation: the outputs move together, so their effects cannot be told apart"
        )


def _record(moves: Floats, data: Evenly, pv: Floats, window: float, *, drifts: bool) -> AveragedRecord:
    samples = len(pv)
    edges = np.unique(np.linspace(0, samples, min(samples, MOST_BLOCKS) + 1).astype(np.int64))
    record = AveragedRecord(
        moves, pv[None], data.step, edges, int(np.clip(window, FEWEST_SAMPLES, samples)), drifts=drifts
    )
    record.weights = np.maximum(np.add.reduceat(data.known, edges[:-1]), 1e-6)
    return record


def _solve(record: AveragedRecord, corner: float) -> tuple[RowProblem, RowFit]:
    problem = RowProblem(record, 0, corner)
    fit = problem.rough_fit()
    strongest = fit.shapes[int(np.argmax(np.ptp(fit.contributions(record), axis=1)))]
    if strongest and not strongest.kind.integrating:
        # A PV that settles after its main output does not integrate another; that one is just slow.
        slow = [Shape.of(LAG, s.delay, record.window / 2) if s and s.kind.integrating else s for s in fit.shapes]
        fit = problem.result(problem.polish(tuple(slow)))
    return problem, fit


def _fit(moves: Floats, data: Evenly, pv: Floats) -> Fitted:
    # The first pass finds the time scale, which sets the finer grid of the second.
    _, rough = _solve(_record(moves, data, pv, len(pv) / 2, drifts=True), 30 / len(pv))
    window = 10 * max([shape.delay + (shape.lag or len(pv) / 100) for shape in rough.shapes if shape], default=len(pv))
    record = _record(moves, data, pv, window, drifts=False)
    problem, fit = _solve(record, 0.0)
    beyond_noise = problem.misfit(fit.shapes) - len(record.weights) * record.noise[0] ** 2
    if drifts := beyond_noise > STEADY_MISFIT * FitCriterion(record, 0, 0.0).size ** 2:
        record = _record(moves, data, pv, window, drifts=True)
        for _ in range(2):
            residual = record.outputs[0] - fit.contributions(record).sum(axis=0)
            problem, fit = _solve(record, likeliest_corner(record, residual, CORNER_CAP))
    rng, run = np.random.default_rng(0), max(len(record.weights) // 40, 1)
    peers = [_models(problem.resampled(fit.shapes, rng, run), data.step) for _ in range(RESAMPLES)]
    spreads = [
        Fotd(*np.std([(e.gain, 0.0 if e.integrating else e.lag, e.delay) for e in each if e], axis=0).tolist())
        if each[0]
        else None
        for each in zip(*peers, strict=True)
    ]
    times, predicted = (record.edges[:-1] + (record.lengths - 1) / 2) * data.step, fit.contributions(record).sum(axis=0)
    measured = np.add.reduceat(pv, record.edges[:-1]) / record.lengths
    predicted += np.polyval(np.polyfit(times, measured - predicted, int(drifts), w=record.weights**0.5), times)
    explained = 1 - problem.misfit(fit.shapes) / (problem.misfit((None,) * len(moves)) or math.inf)
    return Fitted(
        _models(fit, data.step), spreads, explained, bool(drifts), record.noise[0], times, measured, predicted
    )


def _models(fit: RowFit, step: float) -> list[Fotd | None]:
    pairs = zip(fit.shapes, fit.elements(step), strict=True)
    return [Fotd(e.gain, shape.lag * step or math.inf, e.delay) if shape and e else None for shape, e in pairs]
