"""The loops, worst first, each beside its health before the unit's last accepted change."""

from dataclasses import dataclass

from gateway.engine.states import State
from gateway.monitor.loop import WatchedLoop
from gateway.monitor.monitor import Monitor
from gateway.store.store import Store
from gateway.tuning.health.assessment import Health

WRITTEN = (State.APPLIED, State.ROLLING_BACK, State.ROLLED_BACK)
FAIR_SHARE = 0.25
"""Of the samples before a change: with fewer after it, a comparison would be mostly chance."""


@dataclass(frozen=True)
class Comparison:
    session: int
    accepted_at: str
    before: Health | None
    error_ratio: float | None
    """The mean absolute error now, over that before. None until both are known."""


@dataclass(frozen=True)
class Ranked:
    watched: WatchedLoop
    comparison: Comparison | None


def ranking(monitor: Monitor, store: Store) -> list[Ranked]:
    """Loops that have not been assessed come last."""
    accepted = {each.unit: each for each in store.acceptances.latest(WRITTEN) if each.state != State.ROLLED_BACK}
    ranked = []
    for each in sorted(monitor.loops, key=lambda each: -each.health.severity if each.health else 1):
        comparison = None
        if change := accepted.get(each.unit):
            stored = change.health.get(each.loop.name)
            before = Health(**stored) if stored else None
            comparison = Comparison(change.session, change.at, before, _error_ratio(before, each.health))
        ranked.append(Ranked(each, comparison))
    return ranked


def _error_ratio(before: Health | None, after: Health | None) -> float | None:
    if not (before and after and before.mean_abs_error) or after.samples < FAIR_SHARE * before.samples:
        return None
    return after.mean_abs_error / before.mean_abs_error
