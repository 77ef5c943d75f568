"""What is stored, hashed and served: a session's plan, result and proposal.

A key that a later version adds has a default, which says what its absence meant. Times are in the plan's `time_unit`.
"""

from dataclasses import dataclass
from typing import Any, Self

from gateway.engine.states import State
from gateway.methods.observe.advice import Advice
from gateway.methods.planned_moves import Opening, RandomTest
from gateway.methods.trials import SettingsTable, Trial
from gateway.site.block_form import Action, BlockForm
from gateway.store.sessions import SessionRecord
from gateway.tables import Document
from gateway.tuning.aim import GoalName, StyleName
from gateway.tuning.experiment import Step
from gateway.tuning.prediction import Prediction

__all__ = [
    "VERSION", "OutsideTag", "Plan", "PlannedLoop", "PlannedWrite", "Progress", "Proposal", "Result", "Session",
    "SettingsTable", "Signal", "StoredSession", "TagChange", "Tested", "Trial", "Unrestored", "Watchdog",
]  # fmt: skip
VERSION = 2


class Signal(Document):
    signal: str
    tag: str
    loop: int
    """The loop whose output it bears on."""
    source: int
    """The loop whose error it acts on."""
    role: str


class PlannedWrite(Signal):
    now: float
    low: float
    high: float


class PlannedLoop(Document):
    name: str
    description: str
    pv_unit: str
    op_unit: str
    pv_limits: tuple[float, float]
    op_limits: tuple[float, float]
    form: BlockForm
    action: Action
    auto: bool
    relay_step: float | None
    goal: GoalName = "setpoint"
    band: float | None = None
    flow_change: float | None = None

    @property
    def averaging(self) -> bool:
        return self.goal == "averaging"


class OutsideTag(Document):
    name: str
    tag: str
    limits: tuple[float, float]


class Watchdog(Document):
    heartbeat: str
    owner: str
    timeout: float
    """In seconds."""


class Tested(Document):
    """Settings that an engineer chose, and the stored model that certifies them."""

    session: int
    model_hash: str
    settings: SettingsTable


class Plan(Document):
    """What an operator approves."""

    version: int = 1
    site: str
    site_digest: str
    meaning: dict[str, str] | None = None
    """The controller, and what each writable tag means."""
    unit: str
    method: str
    budget: int
    seed: int
    comment: str
    requested_by: str
    created_at: str
    expires_at: str
    time_unit: str
    sample: float
    paced: bool
    relative: bool
    simulated: bool
    expected_time: float
    deadline: float
    margin: float
    style: StyleName = "balanced"
    limits: bool | None = None
    """Whether the limits on Ms and noise bind. A plan of version 1 knew none."""
    max_loop_loss: float | None
    max_trips: int
    weights: dict[str, dict[str, float]]
    """By loop and measure."""
    weighted: bool = True
    baseline: SettingsTable
    start: dict[str, float]
    """What each signal held at planning."""
    loops: list[PlannedLoop]
    steps: list[Step]
    test: RandomTest | None = None
    opening: Opening | None = None
    """Only for a cascade. `test` is then the outer loop's."""
    experiments: int
    words: list[str]
    needs_quiet: bool
    tested: Tested | None = None
    """Only for a test of chosen settings."""
    watches: bool = False
    """Nothing is written, and other people move the setpoints."""
    writes: list[PlannedWrite]
    interlock: str | None
    outside_limits: list[OutsideTag] = []
    watchdog: Watchdog | None
    warnings: list[str]
    builds_on: list[int] = []
    """The unfinished sessions whose data it uses, oldest first."""
    data_digest: str | None = None
    """Sessions can share their data only where this is the same."""


class TagChange(Document):
    signal: str
    old: float
    new: float


class Unrestored(Document):
    """A value that restore left as it found it."""

    signal: str
    tag: str
    was: float | None
    written: float | None
    now: float | None
    why: str


class Result(Document):
    """What a session has found so far. Assign a new list to change one: a default is not stored."""

    version: int = 1
    started_at: str | None = None
    plant_time: float = 0.0
    noise: list[float] | None = None
    link_delay: float | None = None
    trials: list[Trial] = []
    notes: list[str] = []
    set_aside: bool = False
    """Whether the plant disagreed with the data that the plan builds on."""
    prediction: Prediction | None = None
    advice: Advice | None = None
    cause: str | None = None
    reason: str | None = None
    proposal: SettingsTable | None = None
    proposed_at: str | None = None
    changes: list[TagChange] = []
    left_alone: list[str] = []
    unresolved: list[Unrestored] = []
    acknowledged: list[Unrestored] = []
    bumps: dict[str, tuple[float, float]] = {}
    """By tuning signal: the `Evidence` of whether writing it bumps the output."""


class Proposal(Document):
    """What an operator accepts."""

    version: int
    settings: SettingsTable
    changes: list[TagChange]
    """The writes, in order."""
    proposed_at: str
    hash: str


class Progress(Document):
    phase: str
    alarm: str | None
    """Why restore keeps failing."""
    stale: float | None = None
    """Seconds since the last sample, if that is too long."""
    plant_time: float | None = None
    time_left: float | None = None
    seconds_left: float | None = None
    missed_samples: int = 0


class Session(Document):
    """A session as it is served. Its first keys are the result of `rehearse` and `demo`."""

    outcome: str | None
    """proposed, applied, unchanged or aborted; null until there is one."""
    time_unit: str
    experiments: int
    plant_time: float
    baseline: SettingsTable
    trials: list[Trial]
    proposal: SettingsTable
    """The baseline, unless other settings are proposed or applied."""
    id: int
    unit: str
    state: State
    changed_at: str
    reason: str | None
    """Why the session is unchanged or aborted, or why a write failed."""
    notes: list[str]
    prediction: Prediction | None = None
    """From the model, never measured; with 95% intervals."""
    advice: Advice | None = None
    """From `observe`: settings to enter by hand, which cannot be accepted."""
    left_alone: list[str]
    unresolved: list[Unrestored] = []
    """What restore left as it found it, under an alarm."""
    acknowledged: list[Unrestored] = []
    """The same, once an operator has ended the alarm."""
    changes: list[TagChange]
    progress: Progress | None
    """Null unless the session holds its unit."""
    plan: Plan
    plan_hash: str
    proposal_hash: str | None


@dataclass(frozen=True)
class StoredSession:
    """A row of the store, read into documents. Its hashes are of the stored JSON, whatever its version."""

    id: int
    unit: str
    state: State
    changed_at: str
    plan: Plan
    result: Result
    ledger: dict[str, Any]
    plan_hash: str
    proposal_hash: str | None

    @classmethod
    def of(cls, row: SessionRecord) -> Self:
        plan, result = Plan.model_validate(row.plan), Result.model_validate(row.result)
        hashes = row.plan_hash, row.proposal_hash
        return cls(row.id, row.unit, State(row.state), row.changed_at, plan, result, row.ledger, *hashes)

    @property
    def proposal(self) -> Proposal | None:
        result = self.result
        if not (result.proposal and self.proposal_hash):
            return None
        return Proposal(
            version=result.version,
            settings=result.proposal,
            changes=result.changes,
            proposed_at=result.proposed_at or self.changed_at,
            hash=self.proposal_hash,
        )
