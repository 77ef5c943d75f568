"""A session's identification, run on the stretches of a record."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gateway.tuning.arrays import Floats
from gateway.tuning.identify.elements import Row
from gateway.tuning.identify.estimate import Estimate, IdentificationError
from gateway.tuning.recorded.doubts import with_record_doubts
from gateway.tuning.recorded.explanations import HELD, VAGUEST, explained
from gateway.tuning.recorded.first_guess import SHORTEST_HOLD, settling
from gateway.tuning.recorded.selection import Selection
from gateway.tuning.recorded.summary import Summary

SHORTEST_REACH = 500
"""Samples."""
HOLDS_A_REACH = 2
STEADY_MISFIT = 0.01
"""If the model leaves more than this share of the variance beyond noise, the PV is said to drift."""
LEAST_EXPLAINED, LEAST_EXPLAINED_IF_INFERRED, CLOSE = 0.05, 0.5, 0.9


@dataclass(frozen=True)
class Fitted:
    """One PV's dependence on each output."""

    summaries: list[Summary | None]
    explained: float
    """The share of the PV's variance; of its changes, where it drifts."""
    drifts: bool
    noise: float
    curves: list[Floats]
    """For each stretch: times, and the measured and the modelled PV."""


@dataclass(frozen=True)
class Identified:
    estimate: Estimate
    rows: list[Fitted]
    stretches: list[tuple[int, int]]
    hold: float
    """Seconds in which the plant settles."""


def identify(selection: Selection, pvs: Sequence[int], scan: float | None) -> Identified:
    """Of as many PVs as there are outputs. `scan` is the controller's period, if known. Raises IdentificationError."""
    data = selection.data
    window = _hold(selection, pvs)
    stretches = selection.stretches(max(HOLDS_A_REACH * window, SHORTEST_REACH))
    # An output that moves between samples is seen late, by half a sample on average.
    lateness = max(1 - (scan or data.step) / data.step, 0) / 2
    observed, places = selection.observations(pvs, stretches, window, lateness)
    estimate = explained(observed)
    assert estimate.fit and estimate.noise is not None
    if any(isinstance(part, Row) and part.runaway for part in estimate.fit.parts):
        raise IdentificationError(
            "the plant seems to be unstable without its controller, and a record cannot show what is safe; "
            "tune it in a session"
        )
    residuals, noise, hold = estimate.fit.residuals(observed), estimate.noise, window * data.step
    storage = [*data.storage[: len(pvs)], *(data.storage[len(pvs) + pv] for pv in pvs)]
    estimate = with_record_doubts(estimate, observed, storage)
    rows = []
    for row, pv in enumerate(pvs):
        readings = observed.readings[row]
        samples = places[readings.starts[:, None] + np.arange(readings.width)]
        times, measured = data.start + samples.mean(axis=1) * data.step, data.pvs[pv, samples].mean(axis=1)
        curves = np.array([times, measured, readings.values - residuals[row]])
        summaries = [Summary.of(estimate, row, source, hold) for source in observed.loops]
        pieces = [curves[:, each] for each in observed.pieces(row)]
        rows.append(_judged(summaries, pieces, float(noise[row]), max(round(window / 8 / readings.period), 1)))
    return Identified(estimate, rows, stretches, hold)


def require_clear(found: Identified, selection: Selection, loop: int, pv: str, op: str) -> None:
    """Raises IdentificationError unless the record surely shows what this loop's output does to its PV."""
    row, estimate = found.rows[loop], found.estimate
    own = row.summaries[loop]
    signs = {np.sign(element.gain) for model in estimate.models if (element := model.elements[loop][loop])}
    least = LEAST_EXPLAINED_IF_INFERRED if selection.inferred else LEAST_EXPLAINED
    # With next to no delay, crossover lies beyond what steps excite. A close fit and a known gain then suffice.
    stepped = np.mean(np.diff(selection.data.ops[loop]) == 0) > HELD
    close = own and stepped and row.explained > CLOSE and own.gain.deviation <= VAGUEST * abs(own.gain.value)
    if own is None or len(signs) > 1 or not (close or estimate.errors[loop] <= VAGUEST) or row.explained < least:
        raise IdentificationError(
            f"too little excitation: the effect of {op} on {pv} does not stand out from noise and drift; "
            "use a record with larger or longer moves"
        )


def _hold(selection: Selection, pvs: Sequence[int]) -> int:
    """The samples in which the plant settles, from first-order fits to ever longer stretches."""
    reach, length = SHORTEST_REACH, len(selection.good)
    while True:
        stretches = selection.stretches(reach)
        longest = max(end - start for start, end in stretches)
        widest = max(min(reach, longest), SHORTEST_HOLD)
        observed = selection.observations(pvs, stretches, widest, 0.0)[0]
        needs = [settling(observed, row) for row in observed.loops]
        hold = max((need for need in needs if need), default=np.inf)
        if hold <= reach or reach >= min(length, 1000 * SHORTEST_REACH) or longest < reach:
            return int(np.clip(hold, SHORTEST_HOLD, max(longest, SHORTEST_HOLD)))
        reach = int(min(1.5 * hold, 8 * reach))


def _judged(summaries: list[Summary | None], pieces: list[Floats], noise: float, span: int) -> Fitted:
    """Sets each modelled curve onto its measured one, and says how well it follows."""

    def trend(times: Floats, values: Floats, degree: int) -> Floats:
        return np.polynomial.Polynomial.fit(times, values, degree)(times)

    def squares(degree: int, over: int = 0) -> Floats:
        """Of the PV and of the misfit, less their trends; or of their changes over so many readings."""
        total = np.zeros(2)
        for times, measured, modelled in pieces:
            for k, values in enumerate((measured, measured - modelled)):
                left = values - trend(times, values, degree)
                total[k] += np.sum((left[over:] - left[:-over]) ** 2 if over else left**2)
        return total + 1e-300

    # An integrator's resting output is not known, so neither is the slope of its PV.
    degree = int(any(each and not each.lag for each in summaries))
    variance, misfit = squares(degree)
    drifts = bool(misfit - noise**2 * sum(each.shape[1] for each in pieces) > STEADY_MISFIT * variance)
    if drifts:
        variance, misfit = squares(degree := 1, span)
    curves = [np.array([t, y, m + trend(t, y - m, degree)]) for t, y, m in pieces]
    return Fitted(summaries, float(1 - misfit / variance), drifts, noise, curves)
