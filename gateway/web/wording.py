"""Plans and results in plain words, for the terminal and the console alike."""

from typing import Any

from gateway.tables import SECONDS


def span_of_seconds(seconds: float) -> str:
    for unit, least in (("d", 3), ("h", 2), ("min", 2)):
        if seconds >= least * SECONDS[unit]:
            return f"{seconds / SECONDS[unit]:.3g} {unit}"
    return f"{seconds:.3g} s"


def span(time: float, time_unit: str) -> str:
    """A plant time in a unit that suits its size."""
    return f"{time:.4g} time units" if time_unit == "dimensionless" else span_of_seconds(time * SECONDS[time_unit])


def amount(value: float, unit: str, *, signed: bool = False) -> str:
    return f"{value:{'+' if signed else ''}.5g} {unit}".rstrip()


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
        loop, when = plan["loops"][step["loop"]], f"{span(step['at'], plan['time_unit'])} into each experiment"
        if step["kind"] == "setpoint":
            move = f"the setpoint moves by {amount(step['size'], loop['pv_unit'], signed=True)}"
        else:
            move = f"{amount(step['size'], loop['op_unit'], signed=True)} is added to the output"
        lines.append(f"{loop['name']}: {move}, {when if plan['experiments'] else 'once, before its relay test'}.")
    if plan["experiments"]:
        lines.append("Each experiment runs on trial PI settings, and ends with its steps taken off again.")
    return lines


def how_long(plan: dict[str, Any]) -> str:
    expected, longest = (span(plan[key], plan["time_unit"]) for key in ("expected_time", "deadline"))
    count = (
        f"Up to {plan['experiments']} experiments, with time to settle between them. " if plan["experiments"] else ""
    )
    return f"{count}About {expected} of plant time, and never more than {longest}."


def what_stops_it(plan: dict[str, Any]) -> list[str]:
    lines = [
        f"{loop['name']} leaving {loop['pv_limits'][0]:g} to {amount(loop['pv_limits'][1], loop['pv_unit'])}."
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
        lines.append(f"The interlock {plan['interlock']}.")
    if watchdog := plan["watchdog"]:
        lines.append(
            f"The controller's watchdog, {span_of_seconds(watchdog['timeout'])} after the gateway's last heartbeat. "
            f"For this the gateway also writes {watchdog['heartbeat']} and {watchdog['owner']}."
        )
    lines.append("Stop, or any change of mode, setpoint or tuning by someone else. Their change is left alone.")
    return lines
