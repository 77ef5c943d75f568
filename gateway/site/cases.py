"""Case files: a transfer-function model of a plant, to rehearse on."""

import math
from pathlib import Path
from typing import Any, Literal, Self

from pydantic import Field, model_validator

from gateway.errors import InputError
from gateway.site.loading import locate, parse_site, read_toml, validate
from gateway.site.loops import LoopGoal, Metrics
from gateway.site.models import TransferElement, check_elements, model_of
from gateway.site.schema import SITE_VERSION, Site, Tuning, refuse_repeats
from gateway.tables import Duration, Limits, Name, NonNegative, Number, Range, Table, TimeUnit
from gateway.tuning.model import Model
from gateway.tuning.settings import Box, Settings

MOST_SAMPLES_A_HOLD = 4000
"""A scan much faster than this is read at a multiple, to keep a rehearsal quick."""


class CaseLoop(LoopGoal):
    name: Name
    pv: Number
    pv_limits: Limits
    op: Number
    op_limits: Limits
    noise: NonNegative = 0.0
    setpoint_step: Number = 0.0
    load_step: Number = 0.0
    kp: Number
    ki: Number
    kp_range: Range | None = None
    ki_range: Range | None = None
    b_range: Range = (0.0, 1.0)
    weights: Metrics | None = None

    @model_validator(mode="after")
    def _inside_limits(self) -> Self:
        for key, value, (low, high) in (("pv", self.pv, self.pv_limits), ("op", self.op, self.op_limits)):
            if not low <= value <= high:
                raise ValueError(f"{key} = {value:g} lies outside {key}_limits")
        return self


class Case(Table):
    version: Literal[1] = 1
    name: Name = "case"
    time_unit: TimeUnit
    scan: Duration
    hold: Duration
    tuning: Tuning = Tuning()
    loops: tuple[CaseLoop, ...] = Field(alias="loop", min_length=1)
    elements: tuple[TransferElement, ...] = Field(alias="element", min_length=1)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        names = [loop.name for loop in self.loops]
        refuse_repeats("loop", names)
        check_elements(self.elements, names)
        return self

    def model(self) -> Model:
        return model_of(self.elements, [loop.name for loop in self.loops])

    def box(self) -> Box:
        """A gain with no range keeps its running value."""
        kp = zip(*(loop.kp_range or (loop.kp, loop.kp) for loop in self.loops), strict=True)
        ki = zip(*(loop.ki_range or (loop.ki, loop.ki) for loop in self.loops), strict=True)
        return Box(*(Settings.of(*gains, self.scan) for gains in zip(kp, ki, strict=True)))

    def site(self, path: Path) -> Site:
        """The elements go to the simulator alone."""
        simulator: dict[str, Any] = {
            key: [getattr(loop, key) for loop in self.loops] for key in ("kp", "ki", "pv", "op", "noise")
        }
        simulator |= {"plant": "linear", "element": [each.model_dump() for each in self.elements]}
        unit = {
            "name": self.name,
            "connection": "memory",
            "scan": self.scan,
            "sample": self.scan * math.ceil(self.hold / self.scan / MOST_SAMPLES_A_HOLD),
            "hold": self.hold,
            "tuning": self.tuning,
            "loop": [_site_loop(loop) for loop in self.loops],
            "simulator": simulator | {"tags": _tags("step", "identity")},
        }
        connection = {"memory": {"protocol": "opcua", "url": "opc.tcp://127.0.0.1:4840", "insecure": True}}
        head = {"version": SITE_VERSION, "name": self.name, "time_unit": self.time_unit}
        try:
            return parse_site(head | {"connection": connection, "unit": [unit]}, path)
        except InputError as error:
            message = str(error).replace(f"unit[{self.name}].", "").replace(f"unit[{self.name}]: ", "")
            raise InputError(message.replace("weight_range", "b_range")) from error


def _tags(*roles: str) -> dict[str, str]:
    return {role: f"ns=2;s={role}" for role in roles}


def _site_loop(loop: CaseLoop) -> dict[str, Any]:
    own = loop.model_dump(exclude={"pv", "op", "noise", "kp", "ki", "b_range"}, exclude_none=True)
    tags = _tags("pv", "sp", "op", "mode", "gain", "reset", "weight", "load")
    return own | {"weight_range": loop.b_range, "tags": tags}


def load_case(path: Path) -> Case:
    return validate(Case, read_toml(path), path)


def load_site_or_case(path: Path) -> Site:
    path = locate(path)
    data = read_toml(path)
    return parse_site(data, path) if "unit" in data or "connection" in data else validate(Case, data, path).site(path)
