"""A history on a cascade, and the judge of its writes. Roles carry their loop's name; `heat` feeds `flow`."""

from tests.chaos.checks import same
from tests.histories.history import ROLES, History
from tests.histories.judge import TUNING, Judge
from tests.support.cascades import CASCADE, cascade_site
from tests.support.sites import LOOPS, UNIT

MANUAL, AUTO = 0.0, 1.0
HANDLES = {"flow.mode", "flow.sp", "flow.op", "heat.mode", "heat.op"}
"""Whoever moves one of these has taken the cascade over."""
BUMP = 0.05
"""Of the flow's setpoint, whose test step is 2."""


class CascadeJudge(Judge):
    """`held` gives a role's value in the controller, and `asked` the setpoint that the outer output stands for."""

    def __init__(self, lag, late_mode, outer_tracks, held, asked):
        super().__init__(lag, late_mode, tracks=False)
        self._outer_tracks, self._held, self._asked = outer_tracks, held, asked

    def write(self, role, old, new, intent, approved):
        super().write(role, old, new, intent, approved)
        write, held = self.writes[-1], self._held
        seen = self._seen_acts(write)
        unseen = any(act.role in HANDLES and act not in seen for act in self.acts)
        if old == new or unseen or (self.fired_at is not None and not self._after_watchdog(write)):
            return
        if role == "flow.mode" and CASCADE in (old, new) and held("heat.mode") == AUTO:
            self._fault(write, "switches the cascade while the outer loop is in auto")
        if (role, new) == ("flow.mode", CASCADE) and abs(held("flow.sp") - self._asked()) > BUMP:
            self._fault(write, f"bumps the setpoint from {held('flow.sp'):g} to {self._asked():g}")
        if (role, new) == ("heat.mode", AUTO) and held("flow.mode") != CASCADE:
            self._fault(write, "lets the outer loop wind up")

    def end(self, values, wanted, alarms, still):
        taken = [act for act in self.acts if act.role in HANDLES]
        tracked = {"heat.sp"} if self._outer_tracks and (taken or alarms & HANDLES) else set()
        super().end(values, wanted, alarms, still - HANDLES - tracked)
        modes = values["flow.mode"], values["heat.mode"]
        if modes != (CASCADE, AUTO) and not taken and not alarms & HANDLES:
            self.problems.append(f"the cascade ends in the modes {modes}, with no alarm")
        if modes[0] != CASCADE and modes[1] == AUTO and not any(act.kind == "mode" for act in taken):
            self.problems.append("the outer loop is left to wind up")
        for act in taken[-1:]:
            # An outer block that is initialising shows that instead of the mode that it was given.
            stands = same(self._held(act.role), act.new) or (act.role == "heat.mode" and modes[0] != CASCADE)
            if not stands and len(taken) == 1 and not self._invisible(act):
                self.problems.append(f"the operator's {act.role} = {act.new:g} did not stand")

    def _judge_restore(self, write):
        role, seen = write.role, self._seen_acts(write)
        theirs = [act.new for act in self.acts if act.role == role]
        passed = [end for each in self.writes if each.role == role for end in (each.old, each.new)]
        if write.kind in (*TUNING, "load"):
            if not any(same(write.new, each) for each in (self.original[role], *theirs, *passed)):
                self._fault(write, "puts back a value that was never there")
        elif role == "flow.sp" and not self.acts:
            if not any(abs(write.new - each) <= BUMP for each in (self._asked(), *passed)):
                self._fault(write, "is neither an earlier setpoint nor what the outer loop asks")
        elif write.kind == "mode" and write.new == MANUAL and not theirs:
            self._fault(write, "takes a loop that was under control to manual")
        if any(act.role == role for act in seen) and not any(same(write.new, each) for each in theirs):
            self._fault(write, f"undoes the operator's {theirs[-1]:g}")
        if (role, write.new) == ("flow.mode", CASCADE) != (role, write.old) and HANDLES & {act.role for act in seen}:
            self._fault(write, "closes a cascade that the operator has taken over")
        if write.kind == "mode" and self._after_watchdog(write) and not self._late_mode:
            self._fault(write, "follows the watchdog's own restore")


class CascadeHistory(History):
    PREFIX, ROLES = f"{UNIT}.", tuple(f"{loop}.{role}" for loop in LOOPS for role in ROLES)
    SESSION = (7.0, 26.0)
    CALM = ("",) * 8 + History.CALM

    def _plain_site(self):
        follows, shows, self._scaled = (self._rng.random() < 0.5 for _ in range(3))
        self._note(f"back-initialisation {follows}, shown {shows}, scaled {self._scaled}")
        return cascade_site(paced=False, back_initialisation=follows, initialising=shows, scaled=self._scaled)

    def _new_judge(self, lag, late_mode):
        outer = self._site.units[0].loops[1]
        return CascadeJudge(lag, late_mode, outer.setpoint_tracking, self.__getitem__, self._asked)

    def _asked(self):
        return (self["heat.op"] + self["heat.load"]) * (2 if self._scaled else 1)

    def _method(self):
        return "cascade"

    def _approved(self, role):
        """A setting may be accepted or rolled back in steps, which lie between its old and its new value."""
        if self._doing == "session" or not role.endswith(TUNING):
            return super()._approved(role)
        return [
            sorted((each.old, each.new)) for each in self._record().result.changes if self._role(each.signal) == role
        ]

    def _target_differs(self):
        loops = LOOPS if self["flow.mode"] == CASCADE else ("flow",)
        return any(self[f"{loop}.mode{self._target}"] != self[f"{loop}.mode"] for loop in loops)

    def _operators_choice(self):
        rng, loop = self._rng, self._rng.choice(LOOPS)
        outputs = {"flow": rng.uniform(36, 38), "heat": rng.uniform(45, 47) / (2 if self._scaled else 1)}
        return rng.choice(
            [
                [(f"{loop}.gain", rng.uniform(0.1, 0.15))],
                [(f"{loop}.sp", rng.uniform(45, 47))],
                [("flow.mode", rng.choice([MANUAL, AUTO, CASCADE]))],
                [("heat.mode", MANUAL if self["heat.mode"] else AUTO)],
                [(f"{loop}.mode", MANUAL), (f"{loop}.op", outputs[loop])],
            ]
        )

    def _still_values(self):
        return {role: self[role] for role in self.ROLES if role not in ("flow.op", "flow.sp", "heat.op")}
