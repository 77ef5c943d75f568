"""From a record to models and suggested settings."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gateway.errors import InputError
from gateway.records.reading import Record
from gateway.site.block_form import Action, BlockForm
from gateway.site.presets import PRESETS
from gateway.tuning.forms import Gains
from gateway.tuning.identify.history import Evenly, Fitted, fit_history, require_clear
from gateway.tuning.settings import Settings
from gateway.tuning.suggestion import suggest_settings


@dataclass(frozen=True)
class FitRequest:
    """The command's options. Raises InputError."""

    pvs: int
    ops: int
    op_before: list[float] | None
    preset: str | None
    pv_spans: list[float] | None
    op_spans: list[float] | None
    scan: float | None

    def __post_init__(self) -> None:
        given = (
            ("--op-before", self.op_before, self.ops, -math.inf),
            ("--pv-span", self.pv_spans, self.pvs, 0),
            ("--op-span", self.op_spans, self.ops, 0),
            ("--scan", None if self.scan is None else [self.scan], 1, 0),
        )
        for option, values, count, least in given:
            if values and (len(values) != count or not all(least < value < math.inf for value in values)):
                raise InputError(f"{option}: needs {count} finite {'positive ' if least == 0 else ''}value(s)")
        if self.preset is not None and self.preset not in PRESETS:
            raise InputError(f"--form: {self.preset!r} is not one of: {', '.join(PRESETS)}")
        if self.form.scaling == "span" and not self.pv_spans:
            raise InputError(f"--form {self.preset} scales its gain by the spans, so it needs --pv-span")

    @property
    def form(self) -> BlockForm:
        """Ideal form in seconds by default. Without a derivative term, series and ideal blocks agree."""
        return BlockForm.model_validate({"structure": "ideal", "time_unit": "s"} | PRESETS.get(self.preset or "", {}))


@dataclass(frozen=True)
class FitResult:
    ops: list[tuple[str, str]]
    pvs: list[tuple[str, str]]
    """Name and unit."""
    data: Evenly
    rows: list[Fitted]
    notes: list[str]
    form: BlockForm
    settings: Settings | None = None
    margin: float = 0.0
    native: tuple[dict[str, Any], ...] = ()
    """For each loop: gain, reset and action in the block's own form."""


def fit_record(record: Record, request: FitRequest) -> FitResult:
    """The record's columns are the outputs, then the PVs. Raises IdentificationError."""
    labels, count = list(zip(record.names, record.units, strict=True)), request.ops
    data = Evenly.of(record.times, record.values.T[:count], record.values.T[count:])
    before = np.array(request.op_before) if request.op_before else data.ops[:, 0]
    rows = fit_history(data, before, list(record.names[:count]))
    for i, row in enumerate(rows[:count]):
        require_clear(row, i, record.names[count + i], record.names[i])
    result = FitResult(labels[:count], labels[count:], data, rows, list(record.notes), request.form)
    if request.pvs != count:
        result.notes.append("No settings are suggested, since the PVs and outputs do not pair up.")
    elif suggestion := suggest_settings([row.models for row in rows], request.scan or data.step):
        native = tuple(_native(suggestion[0], i, request) for i in range(count))
        return replace(result, settings=suggestion[0], margin=suggestion[1], native=native)
    else:
        result.notes.append(
            "No PI settings with a sound margin were found for this pairing; try another order of --op."
        )
    return result


def _native(settings: Settings, i: int, request: FitRequest) -> dict[str, Any]:
    gains = Gains(settings.kp[i, i], settings.ki[i, i], 0.0)
    action: Action = "reverse" if gains.kp > 0 else "direct"
    spans = (request.pv_spans[i] if request.pv_spans else 1.0, request.op_spans[i] if request.op_spans else 100.0)
    native = request.form.form(action, *spans, "s").to_native(gains)
    return {"gain": native["gain"], "reset": native["reset"], "action": action}
