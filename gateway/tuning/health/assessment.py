"""One loop's health measures, and the verdict that they lead to."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from gateway.tuning.arrays import Floats
from gateway.tuning.health.harris import harris_index
from gateway.tuning.health.oscillation import may_cycle_slowly, strongest_oscillation, usual_swing
from gateway.tuning.health.series import autocovariance, bridged, longest_stretch
from gateway.tuning.health.stiction import WEIGHTS, stiction_signs

VALVE_TEST = "In manual, step the output by 0.5% at a time, up and then down: a free valve moves the PV at every step."
ADVICE = {
    "unknown": "There is too little movement or too little good data in auto to judge this loop.",
    "healthy": "Nothing needs doing.",
    "sluggish": "Errors linger, so tighter tuning is likely to help if the valve follows small steps.",
    "oscillating": "The loop cycles, so look for a cycling neighbour or setpoint, and retune it if there is none.",
    "sticky": "The valve seems to stick, which tuning will not cure, so have it checked first.",
    "manual": "The loop is mostly in manual, so find out why before tuning it.",
    "saturated": "The output is often at a limit, which tuning will not cure, so check the setpoint and valve size.",
}
VERDICTS = tuple(ADVICE)
DOUBTS = {
    "unknown": f"A sticky valve and slow tuning would both look like this, so test before tuning. {VALVE_TEST}",
    "oscillating": f"The loop cycles, and the valve may be the cause, so test it before tuning. {VALVE_TEST}",
}
"""The advice when the valve can be neither blamed nor cleared."""
FEWEST_SAMPLES = 10
FAILURE_CODES = 1e30
"""Some devices mark a failure with a huge number. NaN is not below this either."""
LIMIT_BAND = 0.001
"""Of the output's range: this near to a limit counts as at it."""
BRIDGED_HOLDS = 0.1
RESOLUTION = 1e-6
"""Of the PV's size: a smaller movement is the rounding of a 32-bit float."""
MOSTLY = 0.5
OSCILLATING_ABOVE = 0.3
STICKY_ABOVE = 0.5
DOUBTFUL_ABOVE = 0.2
SLUGGISH_ABOVE = 0.53
"""The error's correlation with itself half a hold later."""


@dataclass(frozen=True)
class Health:
    samples: int = 0
    """The good ones. With none, the error, the travel and the shares are 0."""
    mean_abs_error: float = 0.0
    travel_rate: float = 0.0
    """Output units per unit of plant time."""
    manual_share: float = 0.0
    saturated_share: float = 0.0
    oscillation_period: float | None = None
    oscillation_strength: float = 0.0
    harris: float | None = None
    """0 to 1, where 1 is minimum variance."""
    stiction: float | None = None
    """Evidence from 0 to 1, not the size of the friction."""
    stiction_signs: dict[str, float] | None = None
    """What that evidence is weighed from, each from 0 to 1."""
    verdict: str = "unknown"
    severity: float = 0.0
    """0 to 1, for ranking."""
    advice: str = ADVICE["unknown"]


def assess(
    sp: Floats,
    pv: Floats,
    op: Floats,
    auto: Floats,
    *,
    step: float,
    op_limits: tuple[float, float],
    hold: float,
    weights: Sequence[float] = WEIGHTS,
) -> Health:
    """The signals are `step` apart, with NaN for a bad sample. `hold` is the time for a step response to play out."""
    signals = np.array([sp, pv, op, auto], dtype=float)
    good = (np.abs(signals) < FAILURE_CODES).all(axis=0)
    if not good.any():
        return Health()
    sp, pv, op, auto = np.where(good, signals, np.nan)
    low, high = op_limits
    band = LIMIT_BAND * (high - low)
    moves = np.abs(np.diff(op))[good[1:] & good[:-1]]
    health = Health(
        samples=int(good.sum()),
        mean_abs_error=float(np.abs(sp - pv)[good].mean()),
        travel_rate=float(moves.mean() / step) if len(moves) else 0.0,
        manual_share=float(np.mean(auto[good] == 0)),
        saturated_share=float(np.mean(((auto == 1) & ((op <= low + band) | (op >= high - band)))[good])),
    )
    closed = longest_stretch(auto == 1, gap=max(int(BRIDGED_HOLDS * hold / step), 1))
    lingering, unsettled = 0.0, False
    if len(closed) >= FEWEST_SAMPLES and np.ptp(pv[closed]) > RESOLUTION * np.abs(pv[closed]).max():
        sp, pv, op = (bridged(values, closed) for values in (sp, pv, op))
        health = _with_dynamics(health, sp, pv, op, step, hold, weights)
        if health.harris is not None:
            covariance = autocovariance(sp - pv)
            lingering = covariance[round(hold / step / 2)] / covariance[0]
            unsettled = may_cycle_slowly(sp - pv)
    verdict, severity = _judge(health, lingering)
    advice, suspect = ADVICE[verdict], (health.stiction or 0.0) > DOUBTFUL_ABOVE
    if suspect and verdict == "oscillating":
        advice = DOUBTS[verdict]
    elif (suspect and verdict in ("sluggish", "healthy")) or (unsettled and verdict == "healthy"):
        verdict, severity, advice = "unknown", max(severity, health.stiction or 0.0), DOUBTS["unknown"]
    return replace(health, verdict=verdict, severity=severity, advice=advice)


def _with_dynamics(
    health: Health, sp: Floats, pv: Floats, op: Floats, step: float, hold: float, weights: Sequence[float]
) -> Health:
    cycle = strongest_oscillation(sp - pv)
    signs = stiction_signs(sp, pv, op, cycle.period if cycle else usual_swing(sp - pv), cycling=bool(cycle))
    return replace(
        health,
        oscillation_period=cycle.period * step if cycle and cycle.strength > OSCILLATING_ABOVE else None,
        oscillation_strength=cycle.strength if cycle else 0.0,
        harris=harris_index(sp - pv, hold / step),
        stiction=signs.evidence(weights) if signs else None,
        stiction_signs=signs._asdict() if signs else None,
    )


def _judge(health: Health, lingering: float) -> tuple[str, float]:
    """The verdict and its severity. Loops that cycle rank first, since they upset their neighbours too."""
    if health.samples < FEWEST_SAMPLES:
        return "unknown", 0.0
    if health.manual_share > MOSTLY:
        return "manual", 0.3 * health.manual_share
    if health.saturated_share > MOSTLY and health.oscillation_period is None:
        return "saturated", 0.7 * health.saturated_share
    if health.stiction is not None and health.stiction > STICKY_ABOVE:
        return "sticky", 0.5 + 0.5 * max(health.stiction, health.oscillation_strength)
    if health.oscillation_period is not None:
        return "oscillating", 0.5 + 0.5 * health.oscillation_strength
    if health.harris is None:
        return "unknown", 0.0
    if lingering > SLUGGISH_ABOVE:
        return "sluggish", 0.6 * (1 - health.harris)
    return "healthy", 0.0
