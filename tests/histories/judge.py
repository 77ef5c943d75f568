"""Judges each write as it reaches the controller, and the unit at the end, from what really happened."""

import math
import time
from typing import NamedTuple

from tests.chaos.checks import same

SCAN = 0.5
AFTER_A_WRITE = 4 * SCAN + 0.3
"""For so long an operator's value between the old and the written one passes for a clamp."""
TUNING = ("gain", "reset")


class Act(NamedTuple):
    at: float
    role: str
    old: float
    new: float

    @property
    def kind(self):
        """The role without its loop's name."""
        return self.role.rpartition(".")[2]


class Judge:
    """`lag` is the most by which a reading can trail the controller, in seconds."""

    def __init__(self, lag, late_mode, tracks):
        self.problems, self.writes, self.acts = [], [], []
        self._blind, self._late_mode, self._tracks = lag + 0.05, late_mode, tracks
        self.original, self._buried = {}, set()
        self.fired_at = None

    def begin(self, values):
        """At the start of a session, an accept or a rollback."""
        self.original, self.writes, self.acts, self.fired_at = values, [], [], None

    def operator(self, role, old, new):
        self.acts.append(Act(time.monotonic(), role, old, new))

    def landed(self, role):
        """A delayed write buries what the operator did too shortly before for any reading to show."""
        self._buried |= {act for act in self.acts if act.role == role and time.monotonic() - act.at <= self._blind}

    def write(self, role, old, new, intent, approved):
        """`intent` is the audit log's last; `approved` are the ranges that the operator signed for this signal."""
        write, restoring = Act(time.monotonic(), role, old, new), bool(intent and intent.get("restore"))
        if not intent or not intent["signal"].endswith(f".{role}") or not same(intent["new"], new):
            self._fault(write, "has no intent in the audit log")
        elif restoring:
            self._judge_restore(write)
        elif not any(same(new, min(max(new, low), high)) for low, high in approved):
            self._fault(write, "lies outside the approval")
        elif self._seen_acts(write) or self._after_watchdog(write):
            self._fault(write, "goes on with the job after an operator or the watchdog has acted")
        self.writes.append(write)

    def end(self, values, wanted, alarms, still):
        """`alarms` are the roles that an alarm names; `still` are those that the controller does not move itself."""
        by_hand = {act.role for act in self.acts}
        for role in still - alarms:
            acts = [act for act in self.acts if act.role == role]
            allowed = [acts[-1].new] if acts else [wanted.get(role)]
            if any(self._lost(act) for act in acts):
                allowed += [wanted.get(role), self.original.get(role), *(act.new for act in acts)]
            # A change of mode freezes the output or a tracking setpoint, and a valve moved by hand holds the mode.
            along = role in ("op", "mode") or (role == "sp" and self._tracks)
            if allowed == [None] or (along and (by_hand | alarms) & {"mode", "op"} - {role}):
                continue
            if not any(each is not None and same(values[role], each) for each in allowed):
                self.problems.append(f"{role} ends at {values[role]:g}, not {allowed[0]:g}, with no alarm")

    def _judge_restore(self, write):
        role, seen = write.role, [act for act in self._seen_acts(write) if not self._lost(act)]
        theirs = [act.new for act in self.acts if act.role == role]
        passed = [end for each in self.writes if each.role == role for end in (each.old, each.new)]
        # In auto the output has no original value, and a tracking setpoint none in manual.
        moving = role == "op" or (role == "sp" and self._tracks)
        passed += [act.old for act in self.acts if act.role == role and moving]
        known = [self.original.get(role, math.nan), *theirs, *(passed if role in TUNING or moving else ())]
        if not (role == "sp" and self._tracks) and not any(same(write.new, each) for each in known):
            self._fault(write, "puts back a value that was never there")
        if (own := [act for act in seen if act.role == role]) and not any(same(write.new, each) for each in theirs):
            self._fault(write, f"undoes the operator's {own[-1].new:g}")
        if role == "mode" and write.new and any(act.role == "op" for act in seen):
            self._fault(write, "takes the valve away from the operator")
        if role == "mode" and not write.new and self.original["mode"] and not theirs:
            self._fault(write, "takes a loop that was in auto through manual")
        ours_still = any(each.role == role and same(each.new, write.old) for each in self.writes)
        if self._after_watchdog(write) and (role == "mode" or not (ours_still or moving)) and not self._late_mode:
            self._fault(write, "follows the watchdog's own restore")

    def _seen_acts(self, write):
        """Those that the gateway's last look must have shown."""
        return [act for act in self.acts if act.at + self._window(act) < write.at and not self._invisible(act)]

    def _after_watchdog(self, write):
        return self.fired_at is not None and self.fired_at + self._blind < write.at

    def _window(self, act):
        return self._blind + self._late_mode * (act.kind == "mode")

    def _invisible(self, act):
        """The operator did what the gateway had done or was doing, or changed it back before any look."""
        alike = any(each.role == act.role and same(each.new, act.new) for each in self.writes)
        undone = (
            sum(
                each.role == (act.role.removesuffix("op") + "mode" if act.kind == "op" else act.role)
                for each in self.acts
            )
            > 1
        )
        return alike or undone or self._lost(act)

    def _lost(self, act):
        """Whether the act fell into one of the windows that the manual names."""
        for write in self.writes:
            switch = write.kind == "mode" and act.kind in ("op", "sp", "mode")
            if write.role == act.role or switch:
                part_way = min(write.old, write.new) * 0.99 <= act.new <= max(write.old, write.new) * 1.01
                after = AFTER_A_WRITE + self._blind + self._late_mode if switch else AFTER_A_WRITE + self._blind
                if -self._window(act) <= act.at - write.at <= (after if part_way or switch else 0):
                    return True
                if write.role == act.role and same(write.new, act.new):
                    return True
        return act in self._buried

    def _fault(self, write, what):
        self.problems.append(f"at {write.at:.2f}: {write.role} = {write.new:g} {what}")
