"""The shapes of the API's answers, for its OpenAPI document."""

from typing import Any

from pydantic import BaseModel, ConfigDict, Field

from gateway.engine.monitor.ranking import Comparison
from gateway.engine.states import State
from gateway.tuning.health.assessment import Health

Document = dict[str, Any]


class Problem(BaseModel):
    detail: str


class UnitStatus(BaseModel):
    name: str
    loops: list[str]
    link_problem: str | None
    session: int | None = Field(description="The session that holds the unit now.")


class Session(BaseModel):
    model_config = ConfigDict(extra="allow")

    outcome: str | None = Field(description="proposed, applied, unchanged or aborted; null until there is one.")
    time_unit: str
    experiments: int
    plant_time: float = Field(description="In time_unit.")
    baseline: Document
    trials: list[Document]
    proposal: Document = Field(description="The baseline, unless other settings are proposed or applied.")
    id: int
    unit: str
    state: State
    changed_at: str
    reason: str | None = Field(description="Why the session is unchanged or aborted, or why a write failed.")
    notes: list[str]
    prediction: Document | None = Field(description="From the model, never measured; with 95% intervals.")
    left_alone: list[Any]
    unresolved: list[Document] = Field(description="What restore left as it found it, under an alarm.")
    acknowledged: list[Document] = Field(description="The same, once an operator has ended the alarm.")
    changes: list[Document]
    progress: Document | None = Field(description="Null unless the session holds its unit.")
    plan: Document
    plan_hash: str
    proposal_hash: str | None


class LoopHealth(BaseModel):
    unit: str
    loop: str
    pv_unit: str
    op_unit: str
    health: Health | None = Field(description="Null until the loop has been assessed on its present settings.")
    comparison: Comparison | None = Field(description="With the time before the unit's last accepted change.")


class HealthRanking(BaseModel):
    time_unit: str
    total: int
    loops: list[LoopHealth]


class AuditEntry(BaseModel):
    seq: int
    at: str
    actor: str
    event: str
    unit: str | None
    session: int | None
    data: Document
    hash: str
