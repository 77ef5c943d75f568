"""PI settings from an estimate alone, inside the limits of a session, to rehearse or to enter by hand."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize

from gateway.tuning.aim import Aim
from gateway.tuning.arrays import Floats
from gateway.tuning.identify.estimate import Estimate
from gateway.tuning.identify.fotd import Fotd
from gateway.tuning.prediction import Interval
from gateway.tuning.robust.loop import is_stable
from gateway.tuning.robust.margins import disk_margin
from gateway.tuning.rules import simc
from gateway.tuning.settings import Box, Settings
from gateway.tuning.signoff import SURE, Signoff

MARGIN = 0.5
"""The least disk margin: a little above a session's, since no experiment has tested the model."""
MOST_SLOWINGS = 25
LIMIT_PRICE, CUSHION = 30.0, 0.02
WIDEST = 3.0
"""How far the search may go from its start, in the logarithm of a gain."""
SLOWEST = 20.0
"""Holds. A loop that answers more slowly keeps the limits only by doing next to nothing."""


@dataclass(frozen=True)
class Suggested:
    settings: Settings
    margin: float
    """The disk margin on the best model."""
    ms: tuple[Interval, ...]
    """Each loop's peak sensitivity, with its 95% interval."""


def suggest_settings(
    estimate: Estimate, own: Sequence[Fotd], dt: float, hold: float, op_widths: Floats
) -> Suggested | None:
    """The least error in the balanced style that surely keeps the limits; None if nothing does.

    `own` is a simple model of each loop, to start from.
    """
    assert estimate.noise is not None
    size, noise = len(own), estimate.noise
    steps = [abs(each.element.response(np.array([2j * np.pi / hold]))[0]) for each in own] * op_widths / 100
    aim = Aim("balanced", True, None, (None,) * size, steps, np.zeros(size), op_widths)

    def signoff_from(start: Settings) -> Signoff:
        return Signoff(estimate, aim, start, Box.around(start), hold, noise)

    gains = [simc(replace(each, delay=max(each.delay, dt, hold / 100)), dt, 2.0) for each in own]
    start = Settings.of([kp for kp, _ in gains], [ki for _, ki in gains], dt)
    # The running settings are not known, so a gentle start stands in for them. It must keep the limits outright.
    for _ in range(MOST_SLOWINGS):
        if _stable(estimate, start) and _breach(signoff := signoff_from(start), start) == 0:
            break
        start = start.slowed(range(size), 0.7)
    else:
        return None
    best = _least_error(signoff)
    for share in (1.0, 0.8, 0.6, 0.3, 0.0):
        settings = _moved(start, share * best)
        margin = disk_margin(estimate.model, settings)
        if margin >= MARGIN and _breach(signoff, settings) < CUSHION and _stable(estimate, settings):
            loops = signoff.prediction([""] * size, settings).loops
            found = Suggested(settings, margin, tuple(loop.ms.after for loop in loops if loop.ms.after))
            return found if controls(own, settings, hold) else None
    return None


def controls(own: Sequence[Fotd], settings: Settings, hold: float) -> bool:
    """Whether every loop's gain reaches 1 for an upset that takes SLOWEST holds."""
    s = np.array([1j / (SLOWEST * hold)])
    laws = np.diag(settings.kp) + np.diag(settings.ki) / s
    return all(abs(law * each.element.response(s)[0]) >= 1 for law, each in zip(laws, own, strict=True))


def _stable(estimate: Estimate, settings: Settings) -> bool:
    try:
        return all(is_stable(model, settings) for model in estimate.models)
    except ValueError:
        return False


def _breach(signoff: Signoff, settings: Settings) -> float:
    """By how much the worst limit may be broken, with a cushion."""
    room = signoff.room(signoff.performance(settings))[:, 0]
    return max(CUSHION - float(np.min(room[0] - SURE * signoff.spread.below(room))), 0.0)


def _moved(start: Settings, point: Floats) -> Settings:
    kp, ki = np.exp(point).reshape(2, -1, 1)
    return replace(start, kp=start.kp * kp, ki=start.ki * ki)


def _least_error(signoff: Signoff) -> Floats:
    size = signoff.running.size

    def merit(point: Floats) -> float:
        settings = _moved(signoff.running, point)
        figures = signoff.performance(settings, 1)
        error = np.log(signoff.error_ratios(figures)[0, :, -1, 1].mean())
        missed = np.maximum(signoff.misses(settings, figures, np.zeros(size)), 0).sum() / size
        return float(np.nan_to_num(error + missed + LIMIT_PRICE * _breach(signoff, settings), nan=1e6))

    simplex = np.vstack([np.zeros(2 * size), 0.4 * np.eye(2 * size)])
    options = {"initial_simplex": simplex, "xatol": 0.02, "fatol": 0.003, "maxfev": 100 * size}
    return minimize(merit, simplex[0], method="Nelder-Mead", bounds=[(-WIDEST, WIDEST)] * 2 * size, options=options).x
