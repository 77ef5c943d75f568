"""Plans and results in plain words, for the terminal and the console alike."""

import math
from typing import Any

from gateway.tables import SECONDS

STATES = {
    "planned": "Waiting for an operator's approval. Nothing has been written.",
    "expired": "The plan expired before it was approved. Nothing was written.",
    "rejected": "Rejected. The unit keeps its old settings.",
    "running": "Running.",
    "restoring": "Putting the old settings, setpoints and modes back.",
    "aborted": "Ended early. What the gateway had changed has been put back.",
    "unchanged": "Finished with no proposal. The unit keeps its old settings.",
    "proposed": "New settings are proposed. The unit runs on its old settings until they are accepted.",
    "applying": "Writing the new settings.",
    "applied": "The new settings were written and read back.",
    "rolling_back": "Putting the old settings back.",
    "rolled_back": "Rolled back. The old settings were written and read back.",
}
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


def span(time: float, time_unit: str) -> str:
    length, unit = time_scale(time, time_unit)
    return amount(time / length, unit, digits=3)


def span_of_seconds(seconds: float) -> str:
    return span(seconds, "s")


def amount(value: float, unit: str, *, signed: bool = False, digits: int = 4) -> str:
    rounded = float(f"{value:.{digits}g}") + 0.0
    return f"{rounded:{'+' if signed else ''}g} {unit}".rstrip()


def signal_label(signal: dict[str, Any], loops: list[dict[str, Any]], time_unit: str) -> tuple[str, str]:
    """What a tag holds in the controller's own terms, and its unit."""
    loop, source, role = loops[signal["loop"]], loops[signal["source"]], signal["role"]
    form, pv, op = loop["form"], source["pv_unit"], loop["op_unit"]
    reset_unit = form["time_unit"] or ("time unit" if time_unit == "dimensionless" else time_unit)
    ratio = f"{op or 'output'} per {pv or 'PV'}" if pv or op else ""
    gain = {"engineering": ratio, "span": "% per %", "percent_per_unit": f"% per {pv or 'PV'}"}[form["scaling"]]
    rate_unit, parallel = form["derivative_unit"] or reset_unit, form["structure"] == "parallel"
    reset = ("Reset rate", f"repeats per {reset_unit}") if form["reset"] == "repeats" else ("Reset time", reset_unit)
    label, unit = {
        "gain": ("Proportional band", "%") if form["proportional"] == "band" else ("Gain", gain),
        "reset": ("Integral gain", f"{gain} per {reset_unit}".strip()) if parallel else reset,
        "derivative": ("Derivative gain", f"{gain} × {rate_unit}".strip(" ×"))
        if parallel
        else ("Derivative time", rate_unit),
        "weight": ("Setpoint weight", ""),
        "period": ("Sample time", form["period_unit"] or reset_unit),
        "sp": ("Setpoint", pv),
        "op": ("Output in manual", op),
        "load": ("Load step", op),
        "mode": (f"Mode ({form['auto']} auto, {form['manual']} manual)", ""),
    }[role]
    return label if source is loop else f"{label} from {source['name']}", unit


def metric_units(loop: dict[str, Any], plan: dict[str, Any]) -> dict[str, str]:
    time = "" if plan["time_unit"] == "dimensionless" else plan["time_unit"]
    if plan["relative"]:
        return {"iae": f"{time} at 100% error".strip(), "tv": "full strokes"}
    return {"iae": f"{loop['pv_unit']} × {time}".strip(" ×"), "tv": loop["op_unit"]}


def tolerances(margin: float) -> tuple[str, str]:
    """The change in gain, and in phase, that a disk margin allows."""
    factor = f"a factor of {(2 + margin) / (2 - margin):.2f}" if margin < 1.9 else "a factor of 40 or more"
    return factor, f"±{math.degrees(2 * math.atan(margin / 2)):.0f}°"


def compared_trials(session: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]] | None:
    runs = {trial["purpose"]: trial for trial in session["trials"] if trial.get("metrics")}
    return (runs["baseline"], runs["confirmation"]) if {"baseline", "confirmation"} <= runs.keys() else None


def losses(session: dict[str, Any], compared: tuple[dict[str, Any], dict[str, Any]] | None) -> list[str]:
    """What gets worse, though the cost as a whole falls."""
    if compared is None:
        return []
    before, after = (trial["metrics"] for trial in compared)
    return [
        f"{loop['name']} gets worse: {after[key][i] / before[key][i]:.1f} times the {what}."
        for i, loop in enumerate(session["plan"]["loops"])
        for key, what in (("iae", "error"), ("tv", "valve travel"))
        if after[key][i] > NOTABLE_LOSS * before[key][i] > 0
    ]


def aims(plan: dict[str, Any]) -> list[str]:
    lines = [
        f"{name}: "
        + (", ".join(f"{METRIC_NAMES[key]} × {weight:g}" for key, weight in weights.items() if weight) or "nothing")
        for name, weights in ((loop["name"], plan["weights"][loop["name"]]) for loop in plan["loops"])
    ]
    cap = plan["max_loop_loss"]
    if cap is not None:
        lines.append(f"No loop's error may grow by more than {cap:.0%}.")
    elif len(plan["loops"]) > 1:
        lines.append("One loop may get worse for the others' sake.")
    return lines


def audit_details(data: dict[str, Any]) -> str:
    rest = {key: f"{value:.6g}" if isinstance(value, float) else value for key, value in data.items()}
    parts = (
        [f"{rest.pop('signal')} ({rest.pop('tag')}) from {rest.pop('old')} to {rest.pop('new')}"]
        if "new" in rest
        else []
    )
    shown = {key: value for key, value in rest.items() if key not in ("approval", "hash") and value not in ("", False)}
    return "; ".join([*parts, *(f"{key.replace('_', ' ')}: {value}" for key, value in shown.items())])


def what_moves(plan: dict[str, Any]) -> list[str]:
    if plan["words"]:
        return plan["words"]
    lines = [
        f"{loop['name']}: in manual, a relay moves the output by up to {amount(loop['relay_step'], loop['op_unit'])}; "
        "then the loop is closed on new settings."
        for loop in plan["loops"]
        if loop["relay_step"]
    ]
    for step in plan["steps"]:
        loop = plan["loops"][step["loop"]]
        if step["kind"] == "setpoint":
            move = f"the setpoint moves by {amount(step['size'], loop['pv_unit'], signed=True)}"
        else:
            move = f"{amount(step['size'], loop['op_unit'], signed=True)} is added to the output"
        offset = f"{span(step['at'], plan['time_unit'])} into" if step["at"] else "at the start of"
        when = f"{offset} each experiment" if plan["experiments"] else "once, before its relay test"
        lines.append(f"{loop['name']}: {move}, {when}.")
    if plan["experiments"]:
        lines.append("Each experiment runs on trial PI settings, and ends with its steps taken off again.")
    return lines


def how_long(plan: dict[str, Any]) -> str:
    expected, longest = (span(plan[key], plan["time_unit"]) for key in ("expected_time", "deadline"))
    count = (
        f"Up to {plan['experiments']} experiments, with time to settle between them. " if plan["experiments"] else ""
    )
    return f"{count}About {expected} of plant time, and never more than {longest}."


def time_spent(session: dict[str, Any]) -> str:
    count = session["experiments"]
    experiments = f"{count} experiment{'s' * (count != 1)} in " if count else ""
    return f"{experiments}{span(session['plant_time'], session['time_unit'])} of plant time."


def what_stops_it(plan: dict[str, Any]) -> list[str]:
    lines = [
        f"The PV of {loop['name']} leaving {loop['pv_limits'][0]:g} to {amount(loop['pv_limits'][1], loop['pv_unit'])}."
        for loop in plan["loops"]
    ]
    lines.append("A growing oscillation, or an output that stays at its limit.")
    if plan["experiments"] and plan["max_trips"]:
        lines.append(
            f"If trial settings cause one of the above, they are undone at once and the search goes on without "
            f"them, at most {plan['max_trips']} times."
        )
    lines.append("A bad or frozen signal, or a lost link.")
    if plan["interlock"]:
        lines.append(f"The interlock, at {plan['interlock']}.")
    if watchdog := plan["watchdog"]:
        lines.append(
            f"The controller's watchdog, {span_of_seconds(watchdog['timeout'])} after the gateway's last heartbeat. "
            f"For this the gateway also writes {watchdog['heartbeat']} and {watchdog['owner']}."
        )
    lines.append("Stop, or any change of mode, setpoint or tuning by someone else. Their change is left alone.")
    return lines
