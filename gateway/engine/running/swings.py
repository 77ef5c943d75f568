"""Tells an unstable loop from a stable one that is being shaken, by the swings of its error.

A swing lasts while the error keeps its sign. A stable loop's swing is explained by the setpoint's moves, whose effect
fades from swing to swing, and by loads and neighbours, whose effect is learnt from the swings that the loop has come
back from. An unstable loop leaves both behind.
"""

import math
from collections import deque
from dataclasses import dataclass

FADE = 0.55
"""What the least damped sound trial, with Ms 2.5, keeps of a swing in the next one."""
FADE_AS_FOUND = 0.7
"""The same for the unit's own settings, with Ms 4."""
LEAST_UPSET, LEAST_UPSET_COUPLED = 0.5, 1.0
"""Of the PV's scale: loads, or loads and neighbours, may always cause this much."""
UPSET_ROOM = 1.5
"""They may also cause this many times the most that they have been seen to."""
DYING = 0.88
"""A swing below this share of the last one of its sign shows damping."""
COME_BACK = 0.5
"""A loop has come back from a swing when a whole cycle stays below this share of it."""
REGULAR = 1.35
"""The largest ratio between the lengths of two cycles of one oscillation."""
SURGE = 1.4
"""A swing this many times the two before it need not keep time: fast growth leaves no cycles to compare."""
EVIDENCE, EVIDENCE_AS_FOUND = 1.3, 4.0
"""Needed for a trip. A swing that is k times what is explained gives log k, and SWING_EVIDENCE more."""
EVIDENCE_COUPLED = 3.0
SWING_EVIDENCE, MOST_EVIDENCE = 0.3, 1.0
GROWTH_AS_FOUND = 1.5
"""A sticky valve keeps up a cycle too, so on the unit's own settings one must grow this much, or saturate."""
SLAM = 0.5
SLAMS, SLAMS_AS_FOUND = 4, 12
"""So often may the output cross SLAM of its range to a limit with no setpoint move to ask for it."""
SLAM_FORGIVEN = 0.5
"""For each swing that stays within the output's limits."""
QUICKENING = 1.25
"""A runaway doubles again within this many times its last doubling time. A ramp takes twice as long."""


@dataclass
class Swing:
    start: int
    """In samples."""
    sign: float
    inherited: float
    """What is left of earlier setpoint moves."""
    pushed: float = 0.0
    """The largest setpoint move during the swing."""
    peak: float = 0.0
    saturated: bool = False
    raised: bool = False
    """Whether a setpoint move has added to the error."""
    slammed: bool = False
    """Whether the output crossed most of its range to a limit before any such move."""
    output: float = math.nan
    """At the peak, as a share of its range."""

    @property
    def from_moves(self) -> float:
        return self.inherited + self.pushed


class Swings:
    """Sizes are in PV units. A loop that `drifts` by design, like a surge tank's level, is never called a runaway."""

    def __init__(self, scale: float, *, coupled: bool, drifts: bool) -> None:
        self._coupled, self._drifts = coupled, drifts
        self._least_upset = scale * (LEAST_UPSET_COUPLED if coupled else LEAST_UPSET)
        self._scale, self._band = scale, 0.1 * scale
        self._trial, self._count, self._setpoint = False, 0, math.nan
        self._upset = self._upset_as_found = 0.0
        self._swings = deque([Swing(0, 0.0, 0.0)], maxlen=5)
        self._unproved: list[Swing] = []
        self._evidence = self._first_peak = self._slams = 0.0
        self._doublings: list[int] = []

    @property
    def peak(self) -> float:
        return max(swing.peak for swing in self._swings)

    @property
    def period(self) -> int:
        """Of the last whole cycle, in samples."""
        return self._swings[-1].start - self._swings[-3].start

    def calibrate(self, noise: float, wander: float) -> None:
        """`noise` is a standard deviation; `wander` is the largest error of a unit that was found to be normal."""
        self._band = max(4 * noise, 0.02 * self._scale)
        self._upset = max(self._upset, wander)

    def restart(self, *, trial: bool) -> None:
        """New settings do not answer for the swing that they take over, and only the unit's own teach the next."""
        if not self._trial:
            self._learn_from(self._unproved + list(self._swings)[-1:])
            self._upset_as_found = self._upset
        last = list(self._swings)[-2:]
        self._swings.clear()
        self._swings.append(Swing(self._count, 0.0, max(max(each.peak, each.from_moves) for each in last)))
        self._trial, self._upset, self._evidence = trial, self._upset_as_found, 0.0
        self._unproved, self._doublings, self._slams = [], [], 0.0

    def add(self, setpoint: float, pv: float, output: float, saturated: bool) -> str | None:
        """Takes the next sample, with the output as a share of its range.

        Returns "oscillation" or "runaway" once the loop is seen to be unstable.
        """
        self._count += 1
        error, swing = setpoint - pv, self._swings[-1]
        if abs(error) > self._band and error * swing.sign <= 0:
            swing = self._turn(math.copysign(1, error))
        if abs(setpoint - self._setpoint) > swing.pushed:
            swing.pushed = abs(setpoint - self._setpoint)
        swing.raised |= (setpoint - self._setpoint) * swing.sign > 0
        self._setpoint = setpoint
        if saturated and self._slams_too_often(swing, output):
            return "oscillation"
        swing.saturated |= saturated
        if abs(error) <= swing.peak:
            return None
        swing.peak, swing.output = abs(error), output
        if self._oscillates():
            return "oscillation"
        return "runaway" if self._trial and not self._drifts and self._runs_away(swing) else None

    def _turn(self, sign: float) -> Swing:
        ended = self._swings[-1]
        gained = self._evidence_of_last()
        self._first_peak = self._first_peak if self._evidence else ended.peak
        self._evidence = self._evidence + gained if gained else 0.0
        self._slams = max(self._slams - SLAM_FORGIVEN * (not ended.saturated), 0.0)
        self._unproved.append(ended)
        level = max(each.peak for each in self._unproved[-2:]) / COME_BACK
        self._learn_from([each for each in self._unproved if each.peak > level])
        self._unproved = [each for each in self._unproved[-20:] if each.peak <= level]
        fade = 1.0 if not ended.sign else FADE if self._trial else FADE_AS_FOUND
        self._swings.append(Swing(self._count, sign, fade * ended.from_moves))
        self._doublings = []
        return self._swings[-1]

    def _learn_from(self, swings: list[Swing]) -> None:
        self._upset = max([self._upset, *(each.peak - each.from_moves for each in swings)])

    def _from_upsets(self) -> float:
        return max(self._least_upset, UPSET_ROOM * self._upset, 2 * self._band)

    def _evidence_of_last(self) -> float:
        """0 unless the swing is unexplained and undamped, and either keeps time with those before it or dwarfs them."""
        if len(self._swings) < 3:
            return 0.0
        *_, second, third, last = self._swings
        # An output limit stops the growth of a cycle, which may then stay smaller than an upset.
        clipped = last.saturated or third.saturated or second.saturated
        explained = last.from_moves + (self._band if clipped else self._from_upsets())
        if last.peak <= explained or last.peak < DYING * second.peak:
            return 0.0
        if not self._in_time() and last.peak < SURGE * max(second.peak, third.peak):
            return 0.0
        return min(SWING_EVIDENCE + math.log(last.peak / explained), MOST_EVIDENCE)

    def _in_time(self) -> bool:
        if len(self._swings) < 4:
            return False
        before = self._swings[-2].start - self._swings[-4].start
        return before / REGULAR <= self.period <= before * REGULAR

    def _oscillates(self) -> bool:
        needed = EVIDENCE if self._trial else EVIDENCE_AS_FOUND
        gained = self._evidence_of_last()
        if not gained or self._evidence + gained <= needed:
            return False
        before, last = self._swings[-2], self._swings[-1]
        if not self._trial:
            return before.saturated or last.peak > GROWTH_AS_FOUND * self._first_peak
        # A neighbour's moves can keep up a few large swings, so these must surge or else go on for long.
        surging = last.peak > SURGE * max(before.peak, self._first_peak)
        return not self._coupled or surging or self._evidence + gained > EVIDENCE_COUPLED

    def _slams_too_often(self, swing: Swing, output: float) -> bool:
        """Between its output limits a lag-dominant loop can cycle by less than a setpoint move, hidden among them."""
        if swing.slammed or swing.raised or len(self._swings) < 3:
            return False
        swing.slammed = abs(output - self._swings[-2].output) > SLAM
        self._slams += swing.slammed
        return self._slams >= (SLAMS if self._trial else SLAMS_AS_FOUND)

    def _runs_away(self, swing: Swing) -> bool:
        """Whether the unexplained error has doubled twice, and is not slowing down as a stable response must."""
        if swing.peak - swing.from_moves < self._from_upsets() * 2 ** len(self._doublings):
            return False
        self._doublings.append(self._count)
        if len(self._doublings) < 3:
            return False
        first, second, third = self._doublings[-3:]
        return second - first > 2 and third - second <= QUICKENING * (second - first)
