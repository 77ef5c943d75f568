"""The site that chaos runs on, and what each seed does to it."""

import itertools
import random
from dataclasses import dataclass

from plants_sim.faults import KINDS
from tests.support.sites import small_site

WATCHDOG_SECONDS, LINK_TIMEOUT = 2.0, 0.5
IDEAL = {"structure": "ideal", "proportional": "band", "time_unit": "min", "scaling": "span", "auto": 3, "manual": 4}
VARIANTS = {
    "-".join(variant): variant
    for variant in itertools.product(("opcua", "modbus"), ("watchdog", "bare"), ("parallel", "ideal"))
}
SIGNALS = ("SIGKILL", "SIGTERM")
FAULTS = (*KINDS, *SIGNALS, "SIGKILL", "operator")
"""The two that leave most to go wrong come twice as often."""
PHASES = ("session", "session", "restore", "accept", "rollback")
SESSION_LENGTH = {"guided": {"sample": 400, "write": 14}, "simc": {"sample": 80, "write": 10}}
"""A little short of the usual, so that most strikes land."""


def chaos_site():
    """One unit for each variant, so that a single daemon serves all runs."""
    site = small_site() | {"unit": []}
    for number, (name, (protocol, guard, form)) in enumerate(VARIANTS.items()):
        watchdog = WATCHDOG_SECONDS if guard == "watchdog" else None
        (unit,) = small_site(protocol=protocol, watchdog=watchdog, seed=number, budget=3)["unit"]
        unit |= {"name": name, "sample": 0.2, "scan": 0.2, "hold": 12.0}
        unit.setdefault("guards", {"allow_manual_without_watchdog": True})
        if form == "ideal":
            unit["loop"][0] |= {"form": IDEAL, "action": "reverse", "pv_span": [0.0, 80.0]}
            unit["loop"][0]["setpoint_tracking"] = True
        for tags in (unit["tags"], unit["simulator"]["tags"], unit["loop"][0]["tags"]):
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


@dataclass(frozen=True)
class Script:
    seed: int
    unit: str
    method: str
    strikes: tuple[Strike, ...]

    def __str__(self):
        strikes = ", ".join(f"{each.kind} at {each.on} {each.count} of {each.phase}" for each in self.strikes)
        return f"seed {self.seed} ({self.unit}, {self.method}; {strikes})"


def script_for(seed):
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
    kind = dice.choice(FAULTS)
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
