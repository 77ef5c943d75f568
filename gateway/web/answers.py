"""The shapes of the API's answers, for its OpenAPI document."""

from typing import Any

from pydantic import BaseModel, ConfigDict, Field

from gateway.engine.states import State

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
    reason: str | None
    notes: list[str]
    left_alone: list[Any]
    changes: list[Document]
    progress: Document | None = Field(description="Null unless the session holds its unit.")
    plan: Document
    plan_hash: str
    proposal_hash: str | None


class AuditEntry(BaseModel):
    seq: int
    at: str
    actor: str
    event: str
    unit: str | None
    session: int | None
    data: Document
    hash: str
