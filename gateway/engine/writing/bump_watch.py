"""What the readings say about a block's bumps: how large the next could be, and what the last one was."""

from functools import cached_property
from itertools import pairwise

import numpy as np

from gateway.engine.planning.bumps import allowance, instant, jump_to
from gateway.engine.planning.task import relay_step_of
from gateway.engine.writing.writer import Writer
from gateway.errors import AbortError
from gateway.links.unit_io import Values
from gateway.tuning.bumps import Evidence, Instant, surplus
from gateway.tuning.control_law import TOLERANCE
from gateway.tuning.pid_blocks import PidBlocks
from gateway.tuning.settings import Settings

FEWEST_READINGS = 8
SUSPECT, CERTAIN = 0.6, 1.25
"""In error bars."""
HARMLESS = 0.3
"""Of the allowed bump."""


class BumpWatch:
    """What it learns is kept in the session's result, for a restore after a crash and for accepting."""

    def __init__(self, writer: Writer) -> None:
        self._writer, self._unit_io = writer, writer.unit_io
        self._decoded: dict[tuple[float, ...], Settings] = {}

    @cached_property
    def _blocks(self) -> PidBlocks:
        return self._unit_io.blocks()

    def settings(self, values: Values) -> Settings:
        """Raises FormError."""
        slots, known = self._unit_io.slots, self._writer.ledger.known
        native = tuple(values[name] if name in values else known[name] for name in slots.values())
        if native not in self._decoded:
            self._decoded[native] = self._blocks.decode(dict(zip(slots, native, strict=True)))
        return self._decoded[native]

    def now(self, i: int) -> Instant:
        values = self._writer.readings.values
        return instant(self._unit_io, values, self.settings(values), i, self._writer.readings.plant_time)

    def history(self, i: int) -> list[Instant]:
        """The recent readings since the loop was last out of auto, up to the latest."""
        unit_io, found = self._unit_io, [self.now(i)]
        spacing = min(unit_io.unit.sample, unit_io.unit.scan_time) / 2
        for time, values in reversed(self._writer.readings.recent):
            if values.get(unit_io.mode[i]) != unit_io.mode_code(i, auto=True):
                break
            if time < found[-1].time - spacing:
                found.append(instant(unit_io, values, self.settings(values), i, time))
        return found[::-1]

    def evidence(self, signal: str) -> Evidence:
        return Evidence(*self._writer.journal.result.bumps.get(signal, ()))

    def may_bump(self, signal: str) -> bool:
        return self._kind(signal) != "none"

    def bumps(self, signal: str) -> bool:
        """Whether writing this tag is declared to bump the output, or has seemed to."""
        kind, evidence = self._kind(signal), self.evidence(signal)
        # In noise, one step may prove nothing. It is then taken at face value until more steps tell.
        seems = evidence.share > 0.4 or (evidence.significance > SUSPECT and abs(evidence.share) > 0.05)
        return seems if kind is None else kind != "none"

    def parts(self, signal: str, value: float, now: Instant) -> tuple[float, float]:
        """The bump of a write: what the site file declares, and what the block may do besides."""
        new = self.settings({**self._writer.readings.values, signal: value})
        error, weight, integral = jump_to(self._unit_io, now, new, self._unit_io.places[signal].row)
        match self._kind(signal):
            case "integral":
                return error + weight + integral, 0.0
            case "proportional":
                return error + weight, integral
            case None:
                return 0.0, max(weight + integral, weight, key=abs)
        return 0.0, 0.0

    def likely(self, signal: str, value: float, now: Instant) -> float:
        declared, possible = self.parts(signal, value, now)
        return declared + self.evidence(signal).share * possible

    def largest(self, signal: str, value: float, now: Instant) -> float:
        declared, possible = self.parts(signal, value, now)
        return abs(declared) + self.evidence(signal).most * abs(possible)

    def time_to_show(self, i: int) -> float:
        """Plant time from a write until its bump is sure to be read: the block's period, and the output's cache."""
        unit, readings, output = self._unit_io.unit, self._writer.readings, self._unit_io.op[i]
        period = float(self.settings(readings.values).dt[i])
        if unit.paced:
            return period
        gaps = np.diff(
            [time for (_, old), (time, new) in pairwise(readings.recent) if old.get(output) != new.get(output)]
        )
        return period + 2 * unit.scan_time + min(gaps.max() if gaps.size else 3 * unit.sample, unit.hold / 10)

    def can_judge(self, i: int) -> bool:
        """Whether there are readings enough, and no setpoint's kick is on its way that could pass for a bump."""
        history = self.history(i)
        since = history[-1].time - 2.001 * self.time_to_show(i)
        latest = [each.sp[i] for each in history if each.time >= since]
        return len(history) >= FEWEST_READINGS and min(latest) == max(latest)

    def judge(self, signal: str, history: list[Instant], declared: float, possible: float) -> None:
        """Takes in what followed the write at the end of `history`. Raises AbortError at an undeclared bump."""
        i = self._unit_io.places[signal].row
        loop, (*earlier, before) = self._unit_io.unit.loops[i], history
        later = [each for each in self.history(i) if each.time > before.time]
        # An output at its limit can hide a bump.
        if not (earlier and later and all(loop.op_limits[0] < x.op < loop.op_limits[1] for x in (before, later[-1]))):
            return
        seen, allowed = surplus([*earlier, before, *later], len(earlier), i), allowance(self._unit_io, before, i).bump
        by_error = jump_to(self._unit_io, before, later[-1].settings, i).error
        spread = seen.spread + abs(by_error) + self._unit_io.rounding(self._unit_io.op[i]).step + allowed / 500
        evidence, journal = self.evidence(signal).plus(possible, seen.size - declared, spread), self._writer.journal
        journal.result.bumps = journal.result.bumps | {signal: (evidence.weight, evidence.moment)}
        journal.save()
        if evidence.significance > CERTAIN and abs(seen.size - declared) > max(HARMLESS * allowed, seen.lawful):
            parts = jump_to(self._unit_io, before, later[-1].settings, i)
            rescaled = abs(seen.size - sum(parts)) < abs(seen.size - parts.error - parts.weight) or not parts.weight
            kind = "integral" if rescaled and parts.integral else "proportional"
            raise AbortError(
                "form",
                f"loop {loop.name}: a small change of {signal} bumped the output by {seen.size:.3g}, so the block is "
                f'not bumpless; give the loop form.bump = "{kind}", and its settings will change in small steps',
            )

    def judge_transfer(self, i: int, before: Instant) -> None:
        """Raises AbortError if the output has moved further on the way to auto than the error and a relay explain."""
        loop, now = self._unit_io.unit.loops[i], self.now(i)
        gains = np.abs(now.settings.kp[i]) + np.abs(now.settings.ki[i]) * (now.time - before.time)
        lawful = float(gains @ (np.abs(before.sp - before.pv) + np.abs(now.sp - now.pv)))
        if abs(now.op - before.op) > TOLERANCE * lawful + 2 * relay_step_of(loop):
            raise AbortError(
                "form",
                f"loop {loop.name}: the output jumped by {now.op - before.op:.3g} on the return to auto; give the loop "
                'form.bump = "integral" and form.bumpless_manual = false, and use a method that stays in auto',
            )

    def _kind(self, signal: str) -> str | None:
        row, col, _ = self._unit_io.places[signal]
        kind = self._unit_io.unit.loops[row].form.bumps
        # A coupling's share of the output is not known, and a closed cascade is certified for no steps in between.
        fed = self._unit_io.sp[row] in self._unit_io.fed_setpoints(self._writer.readings.values)
        return "none" if kind is None and (row != col or fed) else kind
