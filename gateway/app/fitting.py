"""From a record to models and suggested settings."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from gateway.errors import InputError
from gateway.records.loops import find_loop
from gateway.records.options import ReadOptions
from gateway.records.reading import Record, read_record
from gateway.site.block_form import Action, BlockForm
from gateway.site.presets import PRESETS
from gateway.tuning.forms import Gains
from gateway.tuning.health.unconfigured import assess_unconfigured
from gateway.tuning.recorded.explanations import VAGUEST
from gateway.tuning.recorded.identification import Fitted, identify, require_clear
from gateway.tuning.recorded.selection import Selection
from gateway.tuning.recorded.signals import Evenly
from gateway.tuning.settings import Settings
from gateway.tuning.suggestion import Suggested, suggest_settings

JUDGED_SAMPLES = 20_000
"""From the first stretch that was fitted, for the look at the valve."""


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
        for option, values, needed, least in given:
            if values and (len(values) != needed or not all(least < value < math.inf for value in values)):
                raise InputError(f"{option}: needs {needed} finite {'positive ' if least == 0 else ''}value(s)")
        if self.preset is not None and self.preset not in PRESETS:
            raise InputError(f"--form: {self.preset!r} is not one of: {', '.join(PRESETS)}")
        if self.form.scaling == "span" and not self.pv_spans:
            raise InputError(f"--form {self.preset} scales its gain by the spans, so it needs --pv-span")

    @property
    def form(self) -> BlockForm:
        """Ideal form in seconds by default. Without a derivative term, series and ideal blocks agree."""
        return BlockForm.model_validate({"structure": "ideal", "time_unit": "s"} | PRESETS.get(self.preset or "", {}))


@dataclass(frozen=True)
class LoopRecord:
    """The record's columns are the outputs, then the PVs, then any setpoints and modes."""

    record: Record
    sps: Sequence[int | None]
    modes: Sequence[int | None]
    """For each output, the column of its loop's setpoint and of its mode."""


@dataclass(frozen=True)
class Period:
    """Seconds from the file's first row."""

    start: float
    end: float
    cause: str | None = None
    """Why it was left out."""


@dataclass(frozen=True)
class FitResult:
    ops: list[tuple[str, str]]
    pvs: list[tuple[str, str]]
    """Name and unit."""
    data: Evenly
    rows: list[Fitted]
    used: list[Period]
    left_out: list[Period]
    notes: list[str]
    form: BlockForm
    suggested: Suggested | None = None
    native: tuple[dict[str, Any], ...] = ()
    """For each loop: gain, reset and action in the block's own form."""


def read_loops(
    path: Path, ops: list[str], pvs: list[str], sps: list[str], modes: list[str], time: str | None, options: ReadOptions
) -> LoopRecord:
    """Setpoints and modes that are not given are found by name, and done without if unreadable. Raises InputError."""
    for option, given in (("--sp", sps), ("--mode", modes)):
        if given and len(given) != len(ops):
            raise InputError(f"{option}: needs {len(ops)} column(s), one for each --op")

    def read(sps: Sequence[str | None], modes: Sequence[str | None]) -> LoopRecord:
        record = read_record(path, [*ops, *pvs, *filter(None, sps)], time, options, list(filter(None, modes)))
        places = count(len(ops) + len(pvs))
        return LoopRecord(record, *([next(places) if name else None for name in names] for names in (sps, modes)))

    none = (None,) * len(ops)
    stated = (tuple(sps) or none, tuple(modes) or none)
    loops = [find_loop(path, options, pv=pvs[i % len(pvs)], op=op) for i, op in enumerate(ops)]
    named = (tuple(loop.sp for loop in loops), tuple(loop.mode for loop in loops))
    found = (stated[0] if sps else named[0], stated[1] if modes else named[1])
    notes = []
    for guess in dict.fromkeys((found, (found[0], stated[1]))):
        if guess == stated:
            break
        try:
            result = read(*guess)
        except InputError as error:
            notes.append(f"A column that looks like a setpoint or a mode was not used: {error}")
            continue
        for what, given, places in (("setpoint", sps, result.sps), ("mode", modes, result.modes)):
            notes += [f"{result.record.names[at]} was taken as a {what}." for at in places if at and not given]
        result.record.notes.extend(notes)
        return result
    result = read(*stated)
    result.record.notes.extend(notes[:1])
    return result


def fit_record(loops: LoopRecord, request: FitRequest) -> FitResult:
    """Raises IdentificationError and InputError."""
    record, size, signals = loops.record, request.ops, loops.record.values.T
    if request.scan and request.scan > record.times[-1]:
        raise InputError(f"--scan: {request.scan:g} s is longer than the record; give it in seconds")
    labels = list(zip(record.names, record.units, strict=True))[: size + request.pvs]
    sps, modes = ([None if at is None else signals[at] for at in each] for each in (loops.sps, loops.modes))
    data = Evenly.of(record.times + record.start, signals[:size], signals[size : len(labels)], sps, modes)
    selection = Selection.of(data, np.array(request.op_before) if request.op_before else None, record.names[:size])
    # A unit has as many PVs as outputs. Further PVs are fitted in further units, and too few are repeated.
    units = [
        identify(selection, [pv % request.pvs for pv in range(first, first + size)], request.scan)
        for first in range(0, request.pvs, size)
    ]
    for i in range(min(size, request.pvs)):
        require_clear(units[0], selection, i, record.names[size + i], record.names[i])
    rows = [row for unit in units for row in unit.rows][: request.pvs]
    used = [Period(data.time(start), data.time(end - 1)) for start, end in units[0].stretches]
    left_out = [Period(data.time(start), data.time(end - 1), cause) for start, end, cause in selection.outages]
    notes = [*record.notes, *_notes(selection, record.names, left_out)]
    notes += [
        f"The valve of {record.names[i]} looks sticky, which a fit takes for delay or a low gain. "
        "Trust neither the model nor the settings until it is mended; see tunegate health."
        for i in range(min(size, request.pvs))
        if _sticky(data, i, units[0].stretches[0][0])
    ]
    result = FitResult(labels[:size], labels[size:], data, rows, used, left_out, notes, request.form)
    if request.pvs != size:
        notes.append("No settings are suggested, since the PVs and outputs do not pair up.")
        return result
    own = [summary.model for i, row in enumerate(rows) if (summary := row.summaries[i])]
    widths = np.array(request.op_spans or np.maximum(np.ptp(data.ops, axis=1), 100.0))
    if suggested := suggest_settings(units[0].estimate, own, request.scan or data.step, units[0].hold, widths):
        native = tuple(_native(suggested.settings, i, request) for i in range(size))
        return replace(result, suggested=suggested, native=native)
    errors, advice = units[0].estimate.errors, "use a record with larger or longer moves"
    if max(errors) > VAGUEST:
        advice = f"the response of {record.names[size + int(np.argmax(errors))]} is too uncertain, so {advice}"
    elif size > 1:
        advice = "try another order of --op"
    notes.append(f"No PI settings surely keep the limits on every model that fits; {advice}.")
    return result


def _sticky(data: Evenly, loop: int, start: int) -> bool:
    sp, part = data.sps[loop], slice(start, start + JUDGED_SAMPLES)
    if sp is None:
        return False
    health, _ = assess_unconfigured(sp[part], data.pvs[loop, part], data.ops[loop, part], None, step=data.step)
    return health.verdict == "sticky"


def _notes(selection: Selection, names: list[str], left_out: list[Period]) -> list[str]:
    notes = [
        f"{name} has uneven times, so it was read as "
        + ("held between its values (deadband)." if each.kind == "deadband" else "straight lines (swinging door).")
        for name, each in zip(names, selection.data.storage, strict=False)
        if each.kind != "regular"
    ]
    for cause in dict.fromkeys(each.cause for each in left_out):
        first, *others = (each for each in left_out if each.cause == cause)
        more = f", and {len(others)} more" if others else ""
        notes.append(f"Left out: {cause} from {first.start:.10g} s to {first.end:.10g} s{more}.")
    if selection.inferred:
        notes.append("The moves were told from the shape of the signals. Check that they came from outside the loop.")
    return notes


def _native(settings: Settings, i: int, request: FitRequest) -> dict[str, Any]:
    gains = Gains(settings.kp[i, i], settings.ki[i, i], 0.0)
    action: Action = "reverse" if gains.kp > 0 else "direct"
    spans = (request.pv_spans[i] if request.pv_spans else 1.0, request.op_spans[i] if request.op_spans else 100.0)
    native = request.form.form(action, *spans, "s").to_native(gains)
    return {"gain": native["gain"], "reset": native["reset"], "action": action}
