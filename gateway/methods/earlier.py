"""What an unfinished session leaves to the next one on its unit."""

from collections.abc import Sequence
from dataclasses import dataclass

from gateway.tuning.search.trials import TrialRun
from gateway.tuning.trace import Trace

OUT_OF_TIME = "out_of_time"
"""In a session's evidence: the search would have gone on, had there been time."""


@dataclass(frozen=True)
class EarlierSession:
    id: int
    trace: Trace
    trials: tuple[TrialRun, ...]
    """The first is on the settings that were running. One that was cut short has no samples."""

    @property
    def tested(self) -> float:
        """The plant time since its first move."""
        return (len(self.trace) - min(self.trace.events(), default=len(self.trace))) * self.trace.step


def check_time(hold: float, sample: float) -> float:
    """Of the shortest test that says whether the plant still agrees. Less data than that is not worth keeping."""
    return max(hold / 2, 60 * sample)


def in_words(sessions: Sequence[int]) -> str:
    *others, last = sessions
    return f"sessions {', '.join(map(str, others))} and {last}" if others else f"session {last}"
