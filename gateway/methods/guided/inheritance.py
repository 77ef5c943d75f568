"""The data of earlier sessions, as a guided session uses it for as long as the plant agrees with it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from gateway.methods.earlier import EarlierSession
from gateway.methods.task import TuningTask
from gateway.tuning.identify.agreement import Agreement, agreement
from gateway.tuning.identify.estimate import Estimate, estimate_from
from gateway.tuning.identify.joining import joined
from gateway.tuning.identify.observations import Observations
from gateway.tuning.search.trials import TrialRun
from gateway.tuning.settings import Settings
from gateway.tuning.trace import Trace


@dataclass(frozen=True)
class Inheritance:
    """Its methods are heavy, and run in the worker."""

    task: TuningTask
    estimate: Estimate
    """From the earlier data alone."""
    measured: tuple[tuple[Settings, Trace], ...]
    """The trials that ran to their end."""
    reached: Settings | None
    """Where the search had got to, if it set out from the settings that run now."""

    @classmethod
    def of(cls, task: TuningTask, home: Settings) -> "Inheritance":
        """Raises IdentificationError."""
        sound = [(each, trial) for each in task.earlier for trial in each.trials[1:] if not trial.tripped]
        measured = tuple((t.settings, each.trace[slice(*t.samples)]) for each, t in sound if any(t.samples))
        reached = [trial.settings for each, trial in sound if each.trials[0].settings == home]
        data, ran = _observations(task, _traces(task.earlier)), [settings for settings, _ in measured]
        estimate = estimate_from(data, [home, *ran], None, task.link_delay, task.seed)
        return cls(task, estimate, measured, reached[-1] if reached else None)

    def agreement(self, trace: Trace) -> Agreement:
        assert self.estimate.fit
        earlier = _observations(self.task, _traces(self.task.earlier))
        return agreement(self.estimate.fit, earlier, _observations(self.task, [trace]))

    def estimate_with(self, trace: Trace, trials: Sequence[TrialRun], last: Estimate | None) -> Estimate:
        """The present trace goes first, which makes the model one of the present operating point."""
        task, ran = self.task, [each.settings for each in trials if not each.tripped]
        data = _observations(task, [trace, *_traces(task.earlier)])
        ran += [settings for settings, _ in self.measured]
        return estimate_from(data, ran, last or self.estimate, task.link_delay, task.seed)


def _traces(sessions: Sequence[EarlierSession]) -> list[Trace]:
    return [each.trace for each in reversed(sessions)]


def _observations(task: TuningTask, traces: Sequence[Trace]) -> Observations:
    """Each session began near rest, so no past is fitted; but one noisy sample does not tell where that was."""
    rested = [Trace(each.step, each.data.copy()) for each in traces]
    for each in rested:
        each.op[0] = each.op[: max(task.samples(task.hold / 10), 1)].mean(axis=0)
    return replace(joined(rested, task.point.op_limits, task.scales, task.blocks.scan, task.hold), unknown_pasts=())
