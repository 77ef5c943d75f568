"""States, amounts and tags in plain words, for the terminal and the console alike."""

import math
from collections.abc import Sequence
from typing import Any, Protocol

from gateway.engine.documents import Plan, Session, Signal
from gateway.engine.writing.alarms import in_words
from gateway.methods.observe.advice import Entry
from gateway.site.block_form import BlockForm
from gateway.tables import SECONDS
from gateway.tuning.prediction import Interval

STATES = {
    "planned": "Waiting for an operator's approval. Nothing has been written.",
    "expired": "The plan expired before it was approved. Nothing was written.",
    "rejected": "Rejected. The unit keeps its old settings.",
    "running": "Running.",
    "restoring": "Putting the old settings, setpoints and modes back.",
    "aborted": "Ended early. What the gateway had changed has been put back.",
    "unchanged": "Finished with no proposal. The unit keeps its old settings.",
    "proposed": "New settings are proposed. The old ones run until these are accepted.",
    "applying": "Writing the new settings.",
    "applied": "The new settings were written and read back.",
    "rolling_back": "Putting the old settings back.",
    "rolled_back": "Rolled back. The old settings were written and read back.",
}
EXPLAINED_FIRST = ("unchanged", "aborted")
"""States whose reason comes before all else."""
METRIC_NAMES = {
    "iae": "Error (IAE)",
    "ise": "Large error (ISE)",
    "itae": "Lasting error (ITAE)",
    "tv": "Valve travel",
    "settling": "Settling time",
    "overshoot": "Overshoot",
}
NOTABLE_LOSS = 1.1


def time_scale(time: float, time_unit: str) -> tuple[float, str]:
    """A unit that suits a plant time of this size: its length in `time_unit`, and its name."""
    if time_unit == "dimensionless":
        return 1.0, "time units"
    fitting = (
        unit for unit, least in (("d", 5), ("h", 10), ("min", 3)) if time * SECONDS[time_unit] >= least * SECONDS[unit]
    )
    unit = next(fitting, "s")
    return SECONDS[unit] / SECONDS[time_unit], unit


def span(time: float, time_unit: str, digits: int = 3) -> str:
    length, unit = time_scale(time, time_unit)
    return amount(time / length, unit, digits=digits)


def known_span(time: float, plan: Plan) -> str:
    """An identified time. Samples cannot show one that is much shorter than their interval."""
    return f"under {span(plan.sample, plan.time_unit)}" if time < plan.sample / 2 else span(time, plan.time_unit, 2)


def span_of_seconds(seconds: float) -> str:
    return span(seconds, "s")


def amount(value: float, unit: str, *, signed: bool = False, digits: int = 4) -> str:
    rounded = float(f"{value:.{digits}g}") + 0.0
    return f"{rounded:{'+' if signed else ''}g} {unit}".rstrip()


def with_interval(value: float, low: float, high: float, *, most_decimals: int = 12) -> str:
    """Two digits, or three where the interval is narrow enough. Its ends are rounded outwards."""
    leading = math.floor(math.log10(abs(value) or high - low or 1))
    known = -math.floor(math.log10((high - low) / 2)) if high > low else most_decimals
    decimals = min(max(known, 1 - leading), 2 - leading, most_decimals)
    scale = 10.0**decimals
    ends = math.floor(round(low * scale, 6)) / scale, math.ceil(round(high * scale, 6)) / scale
    middle, lowest, highest = (f"{round(each, decimals) + 0.0:.{max(decimals, 0)}f}" for each in (value, *ends))
    return middle if lowest == highest else f"{middle} ({lowest} to {highest})"


def interval_text(interval: Interval, scale: float = 1.0, *, most_decimals: int = 12) -> str:
    value, low, high = (scale * each for each in (interval.value, interval.low, interval.high))
    return with_interval(value, low, high, most_decimals=most_decimals)


class LabelledLoop(Protocol):
    """A loop of a site file, a plan or a fit."""

    @property
    def name(self) -> str: ...
    @property
    def pv_unit(self) -> str: ...
    @property
    def op_unit(self) -> str: ...
    @property
    def form(self) -> BlockForm: ...


def signal_label(signal: Signal | Entry, loops: Sequence[LabelledLoop], time_unit: str) -> tuple[str, str]:
    """What a tag holds in the controller's own terms, and its unit."""
    loop, source, role = loops[signal.loop], loops[signal.source], signal.role
    form, pv, op = loop.form, source.pv_unit, loop.op_unit
    reset_unit = form.time_unit or ("time unit" if time_unit == "dimensionless" else time_unit)
    ratio = f"{op or 'output'} per {pv or 'PV'}" if pv or op else ""
    gain = {"engineering": ratio, "span": "% per %", "percent_per_unit": f"% per {pv or 'PV'}"}[form.scaling]
    rate_unit, parallel = form.derivative_unit or reset_unit, form.structure == "parallel"
    reset = ("Reset rate", f"repeats per {reset_unit}") if form.reset == "repeats" else ("Reset time", reset_unit)
    cascade = "" if form.cascade_code is None else f", {form.cascade_code} cascade"
    label, unit = {
        "gain": ("Proportional band", "%") if form.proportional == "band" else ("Gain", gain),
        "reset": ("Integral gain", f"{gain} per {reset_unit}".strip()) if parallel else reset,
        "derivative": ("Derivative gain", f"{gain} × {rate_unit}".strip(" ×"))
        if parallel
        else ("Derivative time", rate_unit),
        "weight": ("Setpoint weight", ""),
        "period": ("Sample time", form.period_unit or reset_unit),
        "sp": ("Setpoint", pv),
        "op": ("Output in manual", op),
        "load": ("Load step", op),
        "mode": (f"Mode ({form.code(auto=True)} auto, {form.code(auto=False)} manual{cascade})", ""),
    }[role]
    return label if source is loop else f"{label} from {source.name}", unit


def tolerances(margin: float) -> tuple[str, str]:
    """The change in gain, and in phase, that a disk margin allows."""
    factor = f"a factor of {(2 + margin) / (2 - margin):.2f}" if margin < 1.9 else "a factor of 40 or more"
    return factor, f"±{math.degrees(2 * math.atan(margin / 2)):.0f}°"


def audit_details(data: dict[str, Any]) -> str:
    rest = {key: f"{value:.6g}" if isinstance(value, float) else value for key, value in data.items()}
    parts = (
        [f"{rest.pop('signal')} ({rest.pop('tag')}) from {rest.pop('old')} to {rest.pop('new')}"]
        if "new" in rest
        else []
    )
    shown = {key: value for key, value in rest.items() if key not in ("approval", "hash") and value not in ("", False)}
    return "; ".join([*parts, *(f"{key.replace('_', ' ')}: {value}" for key, value in shown.items())])


def time_spent(session: Session) -> str:
    count = session.experiments
    experiments = f"{count} experiment{'s' * (count != 1)} in " if count else ""
    return f"{experiments}{span(session.plant_time, session.time_unit)} of plant time."


def state_of(session: Session) -> str:
    if session.unresolved or session.acknowledged or (session.progress and session.progress.alarm):
        return "Not everything has been put back."
    if session.advice and session.advice.settings:
        return "Finished with settings to enter by hand. Nothing was written, and there is nothing to accept."
    return STATES[session.state]


def not_restored(session: Session) -> list[str]:
    """Each value that restore left, for an operator to check at the controller."""
    kinds = {"NOT RESTORED": session.unresolved, "Not restored, and acknowledged": session.acknowledged}
    lines = [f"{label}: {in_words([entry])}" for label, entries in kinds.items() for entry in entries]
    alarm = session.progress and session.progress.alarm
    return [f"NOT RESTORED: {alarm}", *lines] if alarm else lines
