"""Checks that the unit is as it was planned for and not upset, and measures its noise and its link."""

from dataclasses import dataclass

import numpy as np

from gateway.engine.planning.cascades import hold_of
from gateway.engine.planning.drafting import PREFLIGHT_HOLDS
from gateway.engine.planning.plausibility import differences
from gateway.engine.running.sampling import GuardedSampler
from gateway.engine.running.upsets import upsets
from gateway.engine.writing.handshake import Handshake
from gateway.engine.writing.writer import Writer
from gateway.errors import AbortError
from gateway.links.unit_io import TRACKING_HINT, UnitIO, Values
from gateway.tuning.arrays import Floats
from gateway.tuning.health.assessment import assess
from gateway.tuning.trace import Trace, noise_level, update_period

FEWEST_SAMPLES = 30
LINK_ROOM = 8.0
"""A loop must respond this many times more slowly than the link's delay."""


@dataclass(frozen=True)
class Conditions:
    rest: Values
    noise: Floats
    link_delay: float
    """In plant time."""
    notes: list[str]


async def preflight(writer: Writer, sampler: GuardedSampler, handshake: Handshake) -> Conditions:
    unit_io, unit = writer.unit_io, writer.unit_io.unit
    planned, start = writer.journal.plan.start, await unit_io.snapshot()
    # A setpoint that follows the PV gets its planned value once the loop is closed.
    writer.ledger.tracked = {signal: planned[signal] for signal in unit_io.tracked_setpoints(start)}
    start |= writer.ledger.tracked
    if changed := differences(unit_io, planned, start):
        hint = f"; {TRACKING_HINT}" if unit_io.seem_to_track(planned, start) else "; plan again"
        raise AbortError("preflight", f"the unit has changed since it was planned: {'; '.join(changed)}{hint}")
    manual_outputs = [name for name, auto in zip(unit_io.op, unit_io.in_auto(start), strict=True) if not auto]
    writer.ledger.known = {signal: start[signal] for signal in unit_io.still(start)}
    await writer.start_clock()
    if writer.journal.plan.writes:
        await handshake.claim()
    needs_quiet = writer.journal.plan.needs_quiet
    # Where the test for an upset is waived, the guards are all that keeps a runaway unit from being taken on.
    sampler.judge_afresh(trial=False, suspect=not needs_quiet)
    length = max(round(unit.hold / 2 / unit.sample), min(FEWEST_SAMPLES, round(unit.hold / unit.sample)))
    reads = await _watch_until_normal(unit_io, sampler, length, needs_quiet)
    window, noise = _steadied(unit_io, sampler.trace)[-length:], noise_level(sampler.trace.pv)
    wander = np.abs(window.pv - window.resting_level()).max(axis=0) * needs_quiet
    for guard, level, largest in zip(sampler.guards, noise, wander, strict=True):
        guard.calibrate(float(level), float(largest))
    outputs = {name: float(window.op[:, i].mean()) for i, name in enumerate(unit_io.op) if name not in manual_outputs}
    link_delay = 0.0 if unit.paced else _link_delay(unit_io, reads, start)
    return Conditions(start | outputs, noise, link_delay, _valve_warnings(unit_io, sampler.trace))


async def _watch_until_normal(unit_io: UnitIO, sampler: GuardedSampler, length: int, needs_quiet: bool) -> list[float]:
    """Takes `length` samples, and more while the unit looks upset. Returns how long each read took, in seconds."""
    unit, reads, stride = unit_io.unit, [], length
    while True:
        for _ in range(stride):
            await sampler.sample()
            reads.append(sampler.read_seconds)
        if not needs_quiet or not (
            found := upsets(unit, _steadied(unit_io, sampler.trace), length, noise_level(sampler.trace.pv))
        ):
            return reads
        stride = max(length // 2, 1)
        if (sampler.count + stride) * unit.sample > PREFLIGHT_HOLDS * unit.hold:
            reason = f"the unit is upset: {'; '.join(found)}"
            raise AbortError("preflight", ". ".join([reason, *_valve_warnings(unit_io, sampler.trace)]))


def _steadied(unit_io: UnitIO, trace: Trace) -> Trace:
    """An inner loop is meant to follow its setpoint about, so only its error counts as straying."""
    steadied = Trace(trace.step, trace.data.copy())
    for _, inner in unit_io.unit.cascades:
        steadied.pv[:, inner] += trace.sp[-1, inner] - trace.sp[:, inner]
    return steadied


def _valve_warnings(unit_io: UnitIO, trace: Trace) -> list[str]:
    """Preflight sees only fast cycles, so the monitor's longer view counts too."""
    sticky = []
    for i, (loop, monitored) in enumerate(zip(unit_io.unit.loops, unit_io.health, strict=True)):
        # A value that is held between updates looks just like a valve that stays and then jumps.
        if update_period(trace.pv[:, i]) > np.ceil(unit_io.unit.scan_time / trace.step) + 1:
            continue
        signals = trace.sp[:, i], trace.pv[:, i], trace.op[:, i], trace.auto[:, i]
        seen = assess(*signals, step=trace.step, op_limits=loop.op_limits, hold=unit_io.unit.hold)
        if any(health and health.verdict == "sticky" for health in (seen, monitored)):
            sticky.append(loop.name)
    warning = f"The valve seems to stick in: {', '.join(sticky)}. Tuning will not cure that; have it checked first."
    return [warning] if sticky else []


def _link_delay(unit_io: UnitIO, reads: list[float], start: Values) -> float:
    """Half a round trip plus its jitter, in plant time. Refuses a unit that is too fast for that."""
    unit, settings = unit_io.unit, unit_io.settings(start)
    usual, slow = np.percentile(reads, [50, 90])
    delay = float(usual / 2 + slow - usual) / unit_io.seconds
    link = f"a read takes {1000 * usual:.3g} ms, with {1000 * (slow - usual):.3g} ms of jitter"
    if usual > unit.sample * unit_io.seconds:
        raise AbortError(
            "preflight", f"{link}, which is longer than the sample time; raise sample, or use a faster link"
        )
    for i, loop in enumerate(unit.loops):
        kp, ki = abs(settings.kp[i, i]), abs(settings.ki[i, i])
        # A reset time far below the hold belongs to a delay-dominated loop, and says nothing of its speed.
        hold = hold_of(unit, i)
        response = np.clip(kp / ki if ki else hold, hold / 40, hold / 4)
        if response < LINK_ROOM * delay:
            raise AbortError(
                "preflight",
                f"loop {loop.name} is too fast for this link: it responds in about {response * unit_io.seconds:.3g} s, "
                f"and {link}, so its delay could not be measured; use a faster link",
            )
    return delay
