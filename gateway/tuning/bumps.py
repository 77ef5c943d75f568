"""How far a positional block's output jumps when its settings change, and whether a block is seen to do so."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gateway.tuning.arrays import Floats
from gateway.tuning.control_law import TOLERANCE
from gateway.tuning.settings import Settings


class Instant(NamedTuple):
    """One reading of a unit, with one loop's output."""

    time: float
    settings: Settings
    sp: Floats
    pv: Floats
    op: float

    def proportional(self, loop: int, settings: Settings | None = None) -> float:
        settings = settings or self.settings
        return float(settings.kp[loop] @ (settings.b * self.sp - self.pv))


class Jump(NamedTuple):
    """The parts of a bump, in output units."""

    error: float
    """The change of gain, times the error."""
    weight: float
    """The rest of the proportional term's jump, where the setpoint is weighted."""
    integral: float
    """The stored integral, rescaled."""


def jump(now: Instant, new: Settings, loop: int, least_output: float) -> Jump:
    """A block may add a bias that no tag shows, so its output counts as at least `least_output` from zero."""
    old, term = now.settings, now.proportional(loop)
    error = float((new.kp - old.kp)[loop] @ (now.sp - now.pv))
    stored = math.copysign(max(abs(now.op), least_output), now.op) - term
    growth = float(new.ki[loop, loop] / old.ki[loop, loop]) - 1 if old.ki[loop, loop] else 0.0
    return Jump(error, now.proportional(loop, new) - term - error, growth * stored)


class Surplus(NamedTuple):
    """What the output did beyond the control law, and a generous error bar. In output units."""

    size: float
    spread: float
    lawful: float
    """How far the law itself moved the output meanwhile."""


def surplus(readings: Sequence[Instant], before: int, loop: int) -> Surplus:
    """From the reading at `before` to the last. The earlier ones show how closely the block follows the law."""
    time, sp, pv, op = (np.array([getattr(each, key) for each in readings]) for key in ("time", "sp", "pv", "op"))
    kp, ki, kd = (np.array([getattr(each.settings, key)[loop] for each in readings[1:]]) for key in ("kp", "ki", "kd"))
    span = np.diff(time)[:, None]
    kicks = (kp * np.diff(sp, axis=0)).sum(axis=1)
    slope = np.diff(pv, axis=0) / span
    moves = kp * (readings[-1].settings.b * np.diff(sp, axis=0) - np.diff(pv, axis=0)) + ki * (sp - pv)[1:] * span
    law = np.concatenate([[0.0], np.cumsum(moves.sum(axis=1))])
    rest, width = op - law, len(readings) - 1 - before
    lag, near = max(min(width, before // 3), 1), max(before - width, 0)
    usual = np.percentile(np.abs(rest[lag : before + 1] - rest[: before + 1 - lag]), 80)
    changes = np.abs(np.diff(op[: before + 1]))
    resolution = changes[changes > 0].min() if changes.any() and not changes.all() else 0.0
    lawful = float(np.ptp(law[near:]))
    # A setpoint's kick may show a reading late, and the derivative's filter is not known.
    unsure = np.abs(kicks[near:]).sum() + 2 * np.abs(kd * slope)[near:].sum(axis=1).max()
    spread = 3.5 * usual + resolution + (TOLERANCE - 1) * lawful + unsure
    return Surplus(float(rest[-1] - rest[before]), float(spread), lawful)


class Evidence(NamedTuple):
    """A weighted fit of the bumps that a tag's writes made to those that a positional block would have made."""

    weight: float = 0.0
    moment: float = 0.0

    def plus(self, predicted: float, seen: float, spread: float) -> "Evidence":
        return Evidence(self.weight + (predicted / spread) ** 2, self.moment + predicted * seen / spread**2)

    @property
    def share(self) -> float:
        """Of the predicted bump: 0 for a bumpless block, and 1 for a positional one."""
        return self.moment / self.weight if self.weight else 0.0

    @property
    def significance(self) -> float:
        """The share, in error bars."""
        return abs(self.share) * math.sqrt(self.weight)

    @property
    def most(self) -> float:
        """The largest share that must still be reckoned with."""
        error = 1 / math.sqrt(self.weight) if self.weight else math.inf
        return min(abs(self.share) + error, max(abs(self.share) - error, 1.0))
