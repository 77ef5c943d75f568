"""A session's trials, as a method reports them and as they are stored and served."""

from typing import Self

from gateway.tables import Document
from gateway.tuning.arrays import Floats
from gateway.tuning.costs import METRICS
from gateway.tuning.search.trials import TrialRun
from gateway.tuning.settings import Settings

Measures = dict[str, list[float]]
"""By the measure's name, one value for each loop."""


class SettingsTable(Document):
    """Parallel form in engineering units. Rows are outputs and columns are errors."""

    kp: list[list[float]]
    ki: list[list[float]]
    kd: list[list[float]]
    b: list[float]
    """The setpoint weight."""
    dt: list[float]
    tf: list[float] | None = None
    """Only where a derivative filter is set."""

    @classmethod
    def of(cls, settings: Settings) -> Self:
        return cls(**settings.to_json())

    def settings(self) -> Settings:
        return Settings.from_json(self.to_json())


class Trial(Document):
    """Settings that ran, with what was measured."""

    settings: SettingsTable
    cost: float | None
    """The old settings are 1. Null where no whole experiment was measured."""
    purpose: str
    metrics: Measures | None = None
    tripped: str | None = None
    """The message of the guard that stopped it."""
    samples: tuple[int, int] | None = None
    """Where it lies in the session's trace. Only an experiment has this."""
    replayed: Measures | None = None
    """The old settings' metrics under the same moves and estimated load."""
    cost_spread: float | None = None
    """One standard deviation of the cost, as a share of it."""
    expected_cost: float | None = None
    loop: int | None = None
    """In a cascade: the loop under test. The cost and the metrics are of that loop alone."""


def settings_entry(settings: Settings, purpose: str) -> Trial:
    """For settings that ran with no experiment to measure them."""
    return Trial(settings=SettingsTable.of(settings), cost=None, purpose=purpose, metrics=None, tripped=None)


def metrics_entry(metrics: Floats) -> Measures:
    return dict(zip(METRICS, metrics.tolist(), strict=True))


def trial_entry(run: TrialRun, cost: float | None = None) -> Trial:
    return Trial(
        settings=SettingsTable.of(run.settings),
        cost=cost,
        purpose=run.purpose,
        metrics=None if run.metrics is None else metrics_entry(run.metrics),
        tripped=run.tripped,
        samples=run.samples,
    )
