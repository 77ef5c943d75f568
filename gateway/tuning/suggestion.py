"""First PI settings from a fitted model, to rehearse or to try by hand."""

from collections.abc import Sequence
from dataclasses import replace

from gateway.tuning.identify.fotd import Fotd
from gateway.tuning.model import Model
from gateway.tuning.robust.margins import disk_margin
from gateway.tuning.rules import simc
from gateway.tuning.settings import Settings

MARGIN = 0.5
"""A little above a session's, since no experiment has tested the model."""
MOST_SLOWINGS = 20


def suggest_settings(models: Sequence[Sequence[Fotd | None]], dt: float) -> tuple[Settings, float] | None:
    """SIMC on the diagonal, slowed until the loops have the margin together. None if they never do."""
    plant = Model.of([[each.element if each else None for each in row] for row in models])
    gains = []
    for i, row in enumerate(models):
        own = row[i]
        assert own
        # A record seldom resolves a short delay, and SIMC's gain grows without limit as the delay vanishes.
        gains.append(simc(replace(own, delay=max(own.delay, dt if own.integrating else own.lag / 20)), dt))
    settings = Settings.of([kp for kp, _ in gains], [ki for _, ki in gains], dt)
    for _ in range(MOST_SLOWINGS):
        if (margin := disk_margin(plant, settings)) >= MARGIN:
            return settings, margin
        settings = settings.slowed(range(plant.size), 0.85)
    return None
