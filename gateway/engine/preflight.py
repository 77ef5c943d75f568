"""Checks that the unit is as it was planned for and quiet, and measures its noise and its link."""

from dataclasses import dataclass

import numpy as np

from gateway.engine.briefing import scale_of
from gateway.engine.errors import AbortError
from gateway.engine.handshake import Handshake
from gateway.engine.planning import PREFLIGHT_HOLDS
from gateway.engine.watch import Watch
from gateway.engine.wiring import TRACKING_HINT, Values, Wiring
from gateway.engine.writer import Writer
from gateway.site.loops import Loop
from gateway.tuning.arrays import Floats
from gateway.tuning.health.assessment import assess
from gateway.tuning.trace import Trace, noise_level

FEWEST_SAMPLES = 30
LINK_ROOM = 8.0
"""A loop must respond this many times more slowly than the link's delay."""
QUIET_BAND = 0.25
"""Of each PV's scale: more wander than this would drown the test steps."""


@dataclass(frozen=True)
class Conditions:
    rest: Values
    noise: Floats
    link_delay: float
    """In plant time."""
    notes: list[str]


def differences(wiring: Wiring, wanted: Values, values: Values) -> list[str]:
    return [
        f"{signal} is {values[signal]:g}, not {value:g}"
        for signal, value in wanted.items()
        if not wiring.same(signal, values[signal], value)
    ]


async def preflight(writer: Writer, watch: Watch, handshake: Handshake) -> Conditions:
    wiring, unit = writer.wiring, writer.wiring.unit
    planned, start = writer.journal.plan["start"], await wiring.snapshot()
    # A setpoint that follows the PV gets its planned value once the loop is closed.
    writer.ledger.tracked = {signal: planned[signal] for signal in wiring.tracked_setpoints(start)}
    start |= writer.ledger.tracked
    if changed := differences(wiring, planned, start):
        hint = f"; {TRACKING_HINT}" if wiring.seem_to_track(planned, start) else ""
        raise AbortError("preflight", f"the unit has changed since it was planned: {'; '.join(changed)}{hint}")
    manual_outputs = [name for name, auto in zip(wiring.op, wiring.in_auto(start), strict=True) if not auto]
    watched = [signal for signal in (*wiring.held, *manual_outputs) if signal not in writer.ledger.tracked]
    writer.expected = {signal: start[signal] for signal in watched}
    await writer.start_clock()
    if writer.journal.plan["writes"]:
        await handshake.claim()
    # Where the test for quiet is waived, this guard is all that keeps a runaway unit from being taken on.
    watch.forget_swings(strict=not writer.journal.plan["needs_quiet"])
    reads = []
    length = max(round(unit.hold / 2 / unit.sample), min(FEWEST_SAMPLES, round(unit.hold / unit.sample)))
    while True:
        for _ in range(length):
            await watch.sample()
            reads.append(watch.read_seconds)
        window = watch.trace[-length:]
        noise = noise_level(window.pv)
        if not writer.journal.plan["needs_quiet"] or not (restless := _restless(wiring, window, noise)):
            break
        if (len(watch.trace) + length) * unit.sample > PREFLIGHT_HOLDS * unit.hold:
            reason = f"the unit is not quiet: {'; '.join(restless)}"
            raise AbortError("preflight", ". ".join([reason, *_valve_warnings(wiring, watch.trace)]))
    repeats = np.mean(np.diff(window.pv, axis=0) == 0, axis=0)
    for guard, level, share in zip(watch.guards, noise, repeats, strict=True):
        guard.calibrate(float(level), float(share))
    outputs = {name: float(window.op[:, i].mean()) for i, name in enumerate(wiring.op) if name not in manual_outputs}
    link_delay = 0.0 if unit.paced else _link_delay(wiring, reads, start)
    return Conditions(start | outputs, noise, link_delay, _valve_warnings(wiring, watch.trace))


def _valve_warnings(wiring: Wiring, trace: Trace) -> list[str]:
    """Preflight sees only fast cycles, so the monitor's longer view counts too."""
    sticky = []
    for i, (loop, monitored) in enumerate(zip(wiring.unit.loops, wiring.health, strict=True)):
        signals = trace.sp[:, i], trace.pv[:, i], trace.op[:, i], trace.auto[:, i]
        seen = assess(*signals, step=trace.step, op_limits=loop.op_limits, hold=wiring.unit.hold)
        if any(health and health.verdict == "sticky" for health in (seen, monitored)):
            sticky.append(loop.name)
    warning = f"The valve seems to stick in: {', '.join(sticky)}. Tuning will not cure that; have it checked first."
    return [warning] if sticky else []


def _link_delay(wiring: Wiring, reads: list[float], start: Values) -> float:
    """Half a round trip plus its jitter, in plant time. Refuses a unit that is too fast for that."""
    unit, settings = wiring.unit, wiring.settings(start)
    usual, slow = np.percentile(reads, [50, 90])
    delay = float(usual / 2 + slow - usual) / wiring.seconds
    link = f"a read takes {1000 * usual:.3g} ms, with {1000 * (slow - usual):.3g} ms of jitter"
    if usual > unit.sample * wiring.seconds:
        raise AbortError(
            "preflight", f"{link}, which is longer than the sample time; raise sample, or use a faster link"
        )
    for i, loop in enumerate(unit.loops):
        kp, ki = abs(settings.kp[i, i]), abs(settings.ki[i, i])
        # A reset time far below the hold belongs to a delay-dominated loop, and says nothing of its speed.
        response = np.clip(kp / ki if ki else unit.hold, unit.hold / 40, unit.hold / 4)
        if response < LINK_ROOM * delay:
            raise AbortError(
                "preflight",
                f"loop {loop.name} is too fast for this link: it responds in about {response * wiring.seconds:.3g} s, "
                f"and {link}, so its delay could not be measured",
            )
    return delay


def _restless(wiring: Wiring, window: Trace, noise: Floats) -> list[str]:
    level = window.resting_level()
    wander = np.sqrt(np.mean((window.pv - level) ** 2, axis=0))
    return [
        f"{loop.name} strays by {wander[i]:.3g}, against test steps of {scale_of(loop):.3g}"
        for i, loop in enumerate(wiring.unit.loops)
        if wander[i] > _quiet_band(loop, level[i]) + 2 * noise[i]
    ]


def _quiet_band(loop: Loop, level: float) -> float:
    """A loop that rings on its noise is the very one to retune, so far from its limits it may stray by a whole step."""
    room = min(level - loop.pv_limits[0], loop.pv_limits[1] - level)
    return float(np.clip(0.05 * room, QUIET_BAND * scale_of(loop), scale_of(loop)))
