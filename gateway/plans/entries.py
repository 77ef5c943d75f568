"""The entries of a session's `trials`. Those with `samples` count as experiments."""

from typing import Any

from gateway.tuning.arrays import Floats
from gateway.tuning.costs import METRICS
from gateway.tuning.search.trials import Trial
from gateway.tuning.settings import Settings


def settings_entry(settings: Settings, purpose: str) -> dict[str, Any]:
    """For settings that ran with no experiment to measure them."""
    return {"settings": settings.to_json(), "cost": None, "purpose": purpose, "metrics": None, "tripped": None}


def metrics_entry(metrics: Floats) -> dict[str, list[float]]:
    return dict(zip(METRICS, metrics.tolist(), strict=True))


def trial_entry(trial: Trial, cost: float | None = None) -> dict[str, Any]:
    metrics = None if trial.metrics is None else metrics_entry(trial.metrics)
    measured = {"cost": cost, "metrics": metrics, "samples": list(trial.samples), "tripped": trial.tripped}
    return settings_entry(trial.settings, trial.purpose) | measured
