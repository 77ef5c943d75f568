"""What must be true after a run. Each function lists what is not."""

import math

from plants_sim.watchdog import HIGHEST_TOKEN

COUNTERS = (".step", ".heartbeat")


def same(a, b):
    """Within the rounding of a 32-bit float."""
    return math.isclose(a, b, rel_tol=3e-7)


def wrong_values(held, wanted):
    return [
        f"{signal} holds {held[signal]:.8g}, not {value:.8g}"
        for signal, value in wanted.items()
        if not same(held[signal], value)
    ]


def unannounced(held, wanted, unresolved):
    """The gateway may leave a change behind only if it says so. A mode's alarm stands for its target too."""
    named = {each["signal"] for each in unresolved}
    return wrong_values(held, {key: value for key, value in wanted.items() if key.removesuffix("_target") not in named})


def unapproved(writes, session, phase, setpoints=()):
    """An experiment may use its plan's ranges. Accept and rollback may write only the proposal's values.

    Where the proposal says so, they may also give a tracking setpoint the value that it had.
    On a block that may bump, a setting may pass through the values between its old and its new one.
    """
    if phase == "session":
        ranges = [(each["signal"], each["low"], each["high"]) for each in session["plan"]["writes"]]
    else:
        ranges = [(each["signal"], each[end], each[end]) for each in session["changes"] for end in ("old", "new")]
        loops = session["plan"].get("loops", ())
        stepped = {f"{session['unit']}.{each['name']}" for each in loops if each["form"].get("bump") != "none"}
        for each in session["changes"]:
            loop, _, role = each["signal"].rpartition(".")
            if loop in stepped and role in ("gain", "reset", "derivative", "weight"):
                ranges.append((each["signal"], *sorted((each["old"], each["new"]))))
        if any("writes its setpoint back" in note for note in session["notes"]):
            ranges += [(name, held, held) for name, held in setpoints]
    ranges.append((f"{session['unit']}.owner", 0, HIGHEST_TOKEN))
    return [
        f"{signal} = {value:.8g} lies outside the approval"
        for signal, value in writes
        if signal not in [session["unit"] + counter for counter in COUNTERS]
        and not any(signal == name and same(value, min(max(value, low), high)) for name, low, high in ranges)
    ]


def unlogged(writes, entries):
    """Each write needs an intent of its own, in the same order. `entries` come oldest first."""
    started = {entry["data"]["signal"] for entry in entries if entry["event"] == "counter_started"}
    counters = {signal for signal, _ in writes if signal.endswith(COUNTERS)}
    problems = [f"{signal} was moved with no counter_started entry" for signal in counters - started]
    intents = (entry["data"] for entry in entries if entry["event"] == "write_intent")
    for signal, value in writes:
        if signal not in counters and not any(
            each["signal"] == signal and same(each["new"], value) for each in intents
        ):
            return [*problems, f"{signal} = {value:.8g} is not in the audit log"]
    return problems
