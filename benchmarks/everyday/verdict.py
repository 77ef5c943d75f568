"""What an engineer signs, and what counts as good."""

import numpy as np

from benchmarks.everyday.plant import Floats
from benchmarks.everyday.response import Figures

MOST_MS = 2.0
MOST_TRIAL_MS = 3.0
MOST_ERROR_RATIO = 1.1
MOST_NOISE = 1.5
"""Percent of the output's range."""
NEAR_BEST = 1.5
ROUNDING = 1 + 1e-4
"""Settings that have been through a 32-bit tag are still the same settings."""


def error_ratios(after: Figures, before: Figures) -> Floats:
    """Setpoint and load error (rows) of each loop."""
    return np.array([after.setpoint / before.setpoint, after.load / before.load])


def may_pay_for_robustness(before: Figures) -> bool:
    return bool(before.ms.max() > MOST_MS)


def objections(after: Figures, before: Figures) -> list[str]:
    """The limits that are broken. With none, the settings are signable."""
    broken = {
        "Ms": np.any(after.ms > np.maximum(MOST_MS, before.ms * ROUNDING)),
        "error": error_ratios(after, before).max() > MOST_ERROR_RATIO and not may_pay_for_robustness(before),
        "noise": np.any(after.noise > np.maximum(MOST_NOISE, before.noise * ROUNDING)),
    }
    return [limit for limit, is_broken in broken.items() if is_broken]


def ratio_to_best(after: Figures, before: Figures, best: Figures) -> float:
    return float(error_ratios(after, before).mean() / error_ratios(best, before).mean())


def is_good(after: Figures, before: Figures, best: Figures) -> bool:
    robust = bool(after.ms.max() <= MOST_MS)
    return robust and not objections(after, before) and ratio_to_best(after, before, best) <= NEAR_BEST


def is_sound(trial: Figures, before: Figures) -> bool:
    """Whether a session may try these settings."""
    return bool(np.all(trial.ms <= np.maximum(MOST_TRIAL_MS, before.ms * ROUNDING)))
