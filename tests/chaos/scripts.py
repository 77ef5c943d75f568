"""The site that chaos runs on, and what each seed does to it."""

import itertools
import math
import random
from dataclasses import dataclass, replace

from plants_sim.faults import KINDS
from tests.support.cascades import cascade_site
from tests.support.sites import small_site

WATCHDOG_SECONDS, LINK_TIMEOUT, WRITE_WINDOW = 2.0, 0.5, 2.0
IDEAL = {"structure": "ideal", "proportional": "band", "time_unit": "min", "scaling": "span", "auto": 3, "manual": 4}
VARIANTS = {
    "-".join(variant): variant
    for variant in itertools.product(("opcua", "modbus"), ("watchdog", "bare"), ("parallel", "ideal"))
}
CASCADES = {
    "-".join(variant): variant
    for variant in itertools.product(("opcua", "modbus"), ("watchdog", "bare"), ("holding", "following"))
}
"""By what the outer loop's output does while the cascade is open."""
CASCADE_SHARE, CASCADE_LENGTH = 0.2, {"sample": 400, "write": 130}
SIGNALS = ("SIGKILL", "SIGTERM")
LINGERING = ("delayed_writes", "cached_reads", "late_mode", "outage")
HABITS = ("standby", "read_only", "busy_after_writes", "asynchronous_writes")
"""Of a controller, not strikes on it; tests/engine/test_real_controllers.py has them."""
SUDDEN = (*(kind for kind in KINDS if kind not in (*LINGERING, *HABITS)), *SIGNALS, "SIGKILL", "operator")
"""The two that leave most to go wrong come twice as often."""
UNSEEN_ACTIONS = ("moves the setpoint", "changes the gain", "closes the loop", "shuts the valve")
"""What an operator does while the gateway is dead or cut off."""
FAULTS = (*SUDDEN, *LINGERING, "unseen operator")
WITH_TARGET = "-target"
PHASES = ("session", "session", "restore", "accept", "rollback")
SESSION_LENGTH = {"guided": {"sample": 400, "write": 14}, "simc": {"sample": 80, "write": 10}}
"""A little short of the usual, so that most strikes land."""


def chaos_site():
    """Each variant as a unit with a mode target and one without, so that a single daemon serves all runs."""
    site = small_site() | {"unit": []}
    variants = VARIANTS | CASCADES
    for number, (suffix, variant) in enumerate(itertools.product(("", WITH_TARGET), variants)):
        name, (protocol, guard, form) = variant + suffix, variants[variant]
        watchdog = WATCHDOG_SECONDS if guard == "watchdog" else None
        keys, follows = {"protocol": protocol, "watchdog": watchdog, "seed": number}, form == "following"
        if variant in CASCADES:
            (unit,) = cascade_site(back_initialisation=follows, initialising=True, scaled=follows, budget=4, **keys)[
                "unit"
            ]
            unit |= {"name": name, "sample": 0.5, "scan": 0.25, "hold": 50.0}
            unit["loop"][0]["hold"] = 12.0
        else:
            (unit,) = small_site(budget=3, **keys)["unit"]
            unit |= {"name": name, "sample": 0.2, "scan": 0.2, "hold": 12.0}
        unit["guards"] |= {"allow_manual_without_watchdog": not watchdog, "write_window": WRITE_WINDOW}
        for i, loop in enumerate(unit["loop"] if suffix else ()):
            loop["tags"]["mode_target"] = {"node": f"nsu=urn:tunegate:sim;s=target{i}", "address": 90 + 2 * i}
        if form == "ideal":
            unit["loop"][0] |= {"form": IDEAL, "action": "reverse", "pv_span": [0.0, 80.0]}
            unit["loop"][0]["setpoint_tracking"] = True
        for tags in (unit["tags"], unit["simulator"]["tags"], *(loop["tags"] for loop in unit["loop"])):
            for tag in tags.values():
                tag.update(address=tag["address"] + 100 * number, node=f"{tag['node']}.{name}")
        site["unit"].append(unit)
    for connection in site["connection"].values():
        connection["timeout"] = LINK_TIMEOUT
    return site


@dataclass(frozen=True)
class Strike:
    """It lands on the `count`th sample or write of its phase after the strike before it."""

    kind: str
    phase: str
    on: str
    count: int
    value: float | None = None
    duration: float | None = None
    unseen: str | None = None
    """One of UNSEEN_ACTIONS, done once `duration` has passed and before the gateway is back."""

    def __str__(self):
        operator = f" (after {self.duration:.1f} s the operator {self.unseen})" if self.unseen else ""
        return f"{self.kind} at {self.on} {self.count} of {self.phase}{operator}"


@dataclass(frozen=True)
class Script:
    seed: int
    unit: str
    method: str
    strikes: tuple[Strike, ...]

    def __str__(self):
        return f"seed {self.seed} ({self.unit}, {self.method}; {', '.join(map(str, self.strikes))})"


def script_for(seed):
    """Some move to a cascade. There the first strike is placed anew, to land while it is open or soon after."""
    script, dice = _single_loop_script(seed), random.Random(f"cascade {seed}")
    if dice.random() >= CASCADE_SHARE:
        return script
    unit = script.unit.replace("parallel", "holding").replace("ideal", "following")
    first, *later = script.strikes
    # Only the session changes a cascade's modes.
    if first.phase == "session" or dice.random() < 0.6:
        first, *later = (replace(strike, phase="session") for strike in script.strikes)
        first = replace(first, count=dice.randint(2, CASCADE_LENGTH[first.on]))
    return Script(seed, unit, "guided", (first, *later))


def _single_loop_script(seed):
    """A third of the scripts stay as they are, as do those with an operator. The rest get a lasting last strike."""
    script, dice = _sudden_script(seed), random.Random(f"lasting {seed}")
    if dice.random() < 0.35 or any(strike.kind == "operator" for strike in script.strikes):
        return script
    *earlier, last = script.strikes
    kind = dice.choice((*LINGERING, "outage", "SIGKILL", "SIGKILL"))
    strikes = [*earlier, _lasting(dice, replace(last, kind=kind, value=None))]
    if kind in ("delayed_writes", "cached_reads", "late_mode") and dice.random() < 0.3:
        strikes.append(Strike("SIGKILL", last.phase, "write", 1))
    # Only simc changes modes.
    method = "simc" if kind == "late_mode" else script.method
    suffix = WITH_TARGET if kind == "late_mode" or dice.random() < 0.3 else ""
    return Script(seed, script.unit + suffix, method, tuple(strikes))


def _lasting(dice, strike):
    """Writes land and show within the write window, as the site file promises."""
    match strike.kind:
        case "delayed_writes":
            return replace(strike, value=dice.uniform(0.3, 0.8) * WRITE_WINDOW, duration=dice.uniform(0.1, 0.8))
        case "cached_reads":
            return replace(strike, value=dice.uniform(0.1, 0.5) * WRITE_WINDOW, duration=math.inf)
        case "late_mode":
            return replace(strike, on="write", count=1, value=dice.uniform(0.1, 0.5) * WRITE_WINDOW, duration=math.inf)
    unseen = dice.choice(UNSEEN_ACTIONS) if strike.kind == "SIGKILL" or dice.random() < 0.7 else None
    return replace(strike, duration=dice.choice((0.5, 1.3, 2.0)) * WATCHDOG_SECONDS, unseen=unseen)


def _sudden_script(seed):
    dice = random.Random(seed)
    unit, phase = dice.choice(list(VARIANTS)), dice.choice(PHASES)
    method = dice.choice(("guided", "simc") if phase in ("session", "restore") else ("guided", "simc", "simc"))
    length, strikes = SESSION_LENGTH[method], []
    if phase == "restore":
        strikes.append(Strike("stop", "session", "write", dice.randint(2, length["write"])))
    on = dice.choice(("sample", "write")) if phase == "session" else "write"
    writes = 2 + 2 * (VARIANTS[unit][1] == "watchdog")
    most = {"session": length[on], "restore": writes // 2}.get(phase, writes)
    phase = "session" if phase == "restore" else phase
    strikes.append(_strike(dice, phase, on, dice.randint(1, most)))
    if dice.random() < 0.35:
        strikes.append(_strike(dice, phase, dice.choice(("sample", "write")), dice.randint(1, 2)))
    return Script(seed, unit, method, tuple(strikes))


def _strike(dice, phase, on, count):
    kind = dice.choice(SUDDEN)
    values = {
        "late_replies": dice.choice((0.1, 1.5)) * LINK_TIMEOUT,
        "restart": dice.uniform(0.0, 0.5),
        "read_limit": dice.randint(2, 6),
        "session_limit": 0,
        "load_upset": dice.choice((-25.0, 25.0)),
    }
    outlasts_watchdog = dice.random() < 0.15
    duration = 1.2 * WATCHDOG_SECONDS if outlasts_watchdog else dice.uniform(0.1, 0.8)
    return Strike(kind, phase, on, count, values.get(kind), duration)
