"""The shapes of the API's answers, for its OpenAPI document."""

from typing import Any

from pydantic import BaseModel, Field

from gateway.engine.ranking import Comparison
from gateway.methods.observe.advice import Advice
from gateway.tuning.health.assessment import Health


class Problem(BaseModel):
    detail: str


class UnitStatus(BaseModel):
    name: str
    loops: list[str]
    link_problem: str | None
    session: int | None = Field(description="The session that holds the unit now.")


class LoopHealth(BaseModel):
    unit: str
    loop: str
    pv_unit: str
    op_unit: str
    health: Health | None = Field(description="Null until assessed, also after an accept or a rollback.")
    comparison: Comparison | None = Field(description="With the time before the unit's last accepted change.")
    advice: Advice = Field(description="For the loop's whole unit, from operators' setpoint changes. Never measured.")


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
    data: dict[str, Any]
    hash: str
