"""Changes a block's settings in steps so small that no bump is larger than the approved moves."""

import math
from collections.abc import Awaitable, Callable, Sequence

from gateway.engine.planning.bumps import MEMORY_HOLDS, allowance, manual_obstacle, step_obstacle
from gateway.engine.planning.cascades import hold_of
from gateway.engine.writing.bump_watch import BumpWatch
from gateway.engine.writing.ledger import Change
from gateway.engine.writing.writer import Writer
from gateway.errors import AbortError, WriteFailedError
from gateway.tuning.forms import FormError
from gateway.tuning.settings import Box

Write = Callable[[str, float], Awaitable[None]]
HALVINGS = 14
NEGLIGIBLE = 0.05
"""Of the allowed bump."""
SETTLED = 0.2
"""Of the allowed error."""


class Easing:
    """`pause` lets the controller execute, and reads the unit."""

    def __init__(self, writer: Writer, pause: Callable[[], Awaitable[None]]) -> None:
        self._writer, self._unit_io, self._readings, self._pause = writer, writer.unit_io, writer.readings, pause
        self._watch = BumpWatch(writer)
        self._stepped: dict[int, float] = {}
        """By loop: when it was last bumped."""
        self._resting: dict[int, tuple[float, float]] = {}
        """By loop: a time, and the recent level of the integral term then."""
        self._tuned_in_manual: set[int] = set()

    async def forwards(self, writes: Sequence[tuple[str, float]], boxes: Sequence[Box], write: Write) -> None:
        """Makes the writes in order. `boxes` are certified. Raises AbortError, if it can before the first write."""
        self._require_a_way(writes)
        waiting = list(writes)
        while waiting:
            signal, goal = waiting.pop(0)
            if box := self._shared_box(signal, goal, waiting[:1], boxes):
                await self._abreast((signal, goal), waiting.pop(0), box, write)
            else:
                await self._reach(signal, goal, write)

    async def switch(self, i: int, mode: float, write: Write) -> None:
        """Changes a loop's mode. Raises AbortError if settings that were written in manual bump it on closing."""
        form, opening = self._unit_io.unit.loops[i].form, mode == self._unit_io.mode_code(i, auto=False)
        if opening or i not in self._tuned_in_manual or form.bumpless_manual or form.bump == "none":
            await write(self._unit_io.mode[i], mode)
            return
        self._tuned_in_manual.remove(i)
        before = self._watch.now(i)
        await write(self._unit_io.mode[i], mode)
        await self._wait_until_shown(i)
        self._watch.judge_transfer(i, before)

    async def wait_before(self, signal: str, value: float) -> bool:
        """Lets the loop absorb its earlier bumps, before a step towards this value. Returns whether it waited."""
        waited = False
        while self._bumps(signal) and not self._ready(signal, value):
            await self._pause()
            waited = True
        return waited

    def part_of(self, undo: Change) -> Change:
        """As much of a restore's write as may be made now. The ledger's path gets that as a stop on the way."""
        signal = undo.signal
        if obstacle := self._unabsorbed(signal):
            raise WriteFailedError(f"{signal} is not put back yet: {obstacle}")
        if not self._bumps(signal):
            return undo
        value, changes = self._step(signal, undo.new), self._writer.ledger.changes
        self._note_bump(signal, value)
        came_by = [k for k, each in enumerate(changes) if each.signal == signal and each.old == undo.new]
        if value != undo.new and came_by:
            k = came_by[-1]
            changes[k : k + 1] = Change(signal, undo.new, value), Change(signal, value, changes[k].new)
        return Change(signal, undo.old, value)

    async def settle(self) -> None:
        """Waits for the last bumps to die away, so that they are not held against the settings that follow."""
        for i, time in self._stepped.items():
            if not any(map(self._bumps, self._unit_io.signal_map.loops[i].tuning)):
                continue
            hold = hold_of(self._unit_io.unit, i)
            while (now := self._watch.now(i)).time < time + hold:
                near = abs(now.sp[i] - now.pv[i]) < SETTLED * allowance(self._unit_io, now, i).error
                if near and now.time > time + MEMORY_HOLDS * hold:
                    break
                await self._pause()

    def _require_a_way(self, writes: Sequence[tuple[str, float]]) -> None:
        unit_io, values = self._unit_io, dict(self._readings.values)
        for signal, value in writes:
            if signal in unit_io.slots.values():
                i = unit_io.places[signal].row
                if unit_io.in_auto(values)[i]:
                    obstacle = step_obstacle(unit_io, values, signal)
                    obstacle = obstacle or step_obstacle(unit_io, values | {signal: value}, signal)
                else:
                    obstacle = manual_obstacle(unit_io, i)
                if obstacle:
                    raise AbortError("form", f"settings refused: {obstacle}")
            values[signal] = value

    def _unabsorbed(self, signal: str) -> str | None:
        """Why this setting must wait for auto. An unreadable or unknown mode may absorb no more than manual."""
        unit_io = self._unit_io
        if signal not in unit_io.slots.values():
            return None
        i = unit_io.places[signal].row
        controls = self._readings.values.get(unit_io.mode[i]) in unit_io.controlling_codes(i)
        return None if controls else manual_obstacle(unit_io, i)

    def _closed(self, signal: str) -> bool:
        """Whether this is a setting of a loop that is not in manual."""
        unit_io = self._unit_io
        if signal not in unit_io.slots.values():
            return False
        i = unit_io.places[signal].row
        return self._readings.values.get(unit_io.mode[i]) != unit_io.mode_code(i, auto=False)

    def _bumps(self, signal: str) -> bool:
        return self._closed(signal) and self._watch.bumps(signal)

    async def _reach(self, signal: str, goal: float, write: Write) -> None:
        if signal in self._unit_io.slots.values() and not self._closed(signal):
            self._tuned_in_manual.add(self._unit_io.places[signal].row)
        if not self._closed(signal) or not self._watch.may_bump(signal):
            await write(signal, goal)
            return
        while await self._advance(signal, goal, write) != goal:
            pass

    async def _advance(self, signal: str, goal: float, write: Write) -> float:
        """Makes one step, and looks at its bump where that is still in doubt. Returns the value written."""
        i, watch = self._unit_io.places[signal].row, self._watch
        await self.wait_before(signal, goal)
        now, most = watch.now(i), watch.evidence(signal).most
        doubt = most * abs(watch.parts(signal, goal, now)[1]) / (allowance(self._unit_io, now, i).bump or math.inf)
        # Changes that are small by themselves add up, so the first ones are looked at too.
        testing = doubt > (0.1 if most > 0.5 else 1.0)
        while testing and not watch.can_judge(i):
            await self._pause()
        history, value = watch.history(i) if testing else [], self._step(signal, goal)
        parts = watch.parts(signal, value, watch.now(i))
        self._note_bump(signal, value)
        await write(signal, value)
        if testing:
            await self._wait_until_shown(i)
            watch.judge(signal, history, *parts)
        return value

    async def _wait_until_shown(self, i: int) -> None:
        shown = self._readings.plant_time + 0.999 * self._watch.time_to_show(i)
        while self._readings.plant_time < shown:
            await self._pause()

    def _note_bump(self, signal: str, value: float) -> None:
        now = self._watch.now(i := self._unit_io.places[signal].row)
        if (
            self._watch.bumps(signal)
            and abs(self._watch.likely(signal, value, now)) >= NEGLIGIBLE * allowance(self._unit_io, now, i).bump
        ):
            self._stepped[i] = now.time

    def _shared_box(
        self, signal: str, goal: float, following: Sequence[tuple[str, float]], boxes: Sequence[Box]
    ) -> Box | None:
        """A certified box within which this write and the next can be made side by side, where that saves bumps."""
        places, values = self._unit_io.places, self._readings.values
        if not (following and self._bumps(signal) and self._bumps(other := following[0][0])):
            return None
        if places[signal][:2] != places[other][:2] or {places[signal].role, places[other].role} != {"gain", "reset"}:
            return None
        if values[signal] * goal <= 0 or values[other] * following[0][1] <= 0:
            return None
        middle = {**values, signal: goal}
        corners = [self._watch.settings(each) for each in (values, middle, middle | dict(following))]
        whole = [box for box in boxes if box.low.size == len(self._unit_io.loops)]
        return next((box for box in whole if all(x in box for x in corners)), None)

    async def _abreast(self, first: tuple[str, float], second: tuple[str, float], box: Box, write: Write) -> None:
        """One after the other, gain and reset time would take ki far down and up again. The second keeps behind."""
        (leader, goal), (follower, its_goal), start = first, second, self._readings.values
        while (value := await self._advance(leader, goal, write)) != goal:
            share = math.log(value / start[leader]) / math.log(goal / start[leader])
            level = self._unit_io.rounding(follower).nearest(_between(start[follower], its_goal, share))
            mix = {**self._readings.values, follower: level}
            if all(self._watch.settings(each) in box for each in (mix, mix | {leader: goal})):
                await self._reach(follower, level, write)
        await self._reach(follower, its_goal, write)

    def _step(self, signal: str, goal: float) -> float:
        """The value nearest the goal whose bump is allowed, but at least one count on."""
        i, watch, values = self._unit_io.places[signal].row, self._watch, self._readings.values
        now, start, rounding = watch.now(i), values[signal], self._unit_io.rounding(signal)
        allowed = allowance(self._unit_io, now, i).bump
        if watch.largest(signal, goal, now) <= allowed:
            return goal
        low, high = 0.0, 1.0
        try:
            for _ in range(HALVINGS):
                middle = (low + high) / 2
                fits = watch.largest(signal, _between(start, goal, middle), now) <= allowed
                low, high = (middle, high) if fits else (low, middle)
            move = _between(start, goal, low or high) - start
            if rounding.step:
                move = math.copysign(max(abs(move) // rounding.step, 1) * rounding.step, move)
            value = rounding.nearest(start + move)
            way = Box.around(now.settings, watch.settings({**values, signal: goal}))
            # Between a reset time and none at all lie ever stronger ones, which no certificate covers.
            on_the_way = watch.settings({**values, signal: value}) in way
        except FormError:
            return goal
        return value if on_the_way and not (rounding.same(value, start) or rounding.same(value, goal)) else goal

    def _ready(self, signal: str, goal: float) -> bool:
        """Whether a step would add little to what the loop has yet to absorb, and to its error."""
        i = self._unit_io.places[signal].row
        now, hold = self._watch.now(i), hold_of(self._unit_io.unit, i)
        integral = now.op - float(now.settings.kp[i] @ (now.sp - now.pv))
        allowed = allowance(self._unit_io, now, i)
        time, resting = self._resting.get(i, (now.time, integral))
        resting = integral + (resting - integral) * math.exp((time - now.time) / (MEMORY_HOLDS * hold))
        self._resting[i] = now.time, resting
        bump = self._watch.likely(signal, goal, now)
        if abs(bump) < NEGLIGIBLE * allowed.bump:
            return True
        if i in self._stepped and now.time - self._stepped[i] < 0.999 * self._watch.time_to_show(i):
            return False
        kp, ki = float(now.settings.kp[i, i]), float(now.settings.ki[i, i])
        # Each is positive if the step would make it worse.
        unabsorbed = math.copysign(1, bump) * (integral - resting)
        error = math.copysign(1, bump * (kp or ki)) * (now.pv[i] - now.sp[i])
        if unabsorbed <= allowed.bump / 2 and error <= allowed.error:
            return True
        # An error that lasts so long has absorbed the last step twice over, and is not its doing.
        patience = max(hold, 2 * allowed.bump / (abs(ki) * allowed.error)) if ki else hold
        return now.time - self._stepped.setdefault(i, now.time) > patience


def _between(start: float, end: float, share: float) -> float:
    """By equal factors where the two have one sign."""
    return start * math.pow(end / start, share) if start * end > 0 else start + share * (end - start)
