"""Lands a script's strikes at exact points of the traffic that the simulator sees."""

import asyncio
import math
import random
import signal as signals
from collections import deque

from tests.chaos.scripts import SIGNALS


class Striker:
    def __init__(self, script, plant, loop, daemon):
        """`daemon` returns the running process."""
        self._unit, self._plant, self._loop, self._daemon = script.unit, plant, loop, daemon
        self._waiting, self._dice = deque(script.strikes), random.Random(script.seed)
        self._faults, self._sent, self._absences = [], [], []
        self._mode = self._signal("mode_target" if loop.tags.mode_target else "mode")
        self.operator_changes = {}
        self.operators_own = set()
        """Tracking setpoints of loops whose mode the operator changed. They may hold anything.

        So may the mode of an outer loop, once the operator has taken its inner loop.
        """
        self.stop_wanted = asyncio.Event()
        self.signalled = None
        """The last daemon that was sent a signal."""
        self.begin("session")

    def begin(self, phase):
        self._phase, self._seen, self._samples, self._written_at = phase, 0, 0, {}

    @property
    def fired(self):
        """The kinds that really changed something."""
        return self._sent + [fault.kind for fault in self._faults if fault.hits]

    async def finish(self):
        """Returns once the operator has done all that was to be done behind the gateway's back."""
        await asyncio.gather(*self._absences)

    def on_write(self, signal, _):
        if signal.endswith(".heartbeat"):
            return
        event = "sample" if signal.endswith(".step") else "write"
        self._samples += event == "sample"
        self._written_at[signal.removesuffix("_target")] = self._samples
        if self._waiting and (self._waiting[0].phase, self._waiting[0].on) == (self._phase, event):
            self._seen += 1
            if self._seen == self._waiting[0].count:
                self._seen = 0
                self._land(self._waiting.popleft())

    def _land(self, strike):
        if strike.kind == "stop":
            self.stop_wanted.set()
        elif strike.kind in SIGNALS:
            self.signalled = self._daemon()
            self.signalled.send_signal(getattr(signals, strike.kind))
            self._sent.append(strike.kind)
            if strike.unseen:
                self._absences.append(asyncio.create_task(self._act_unseen(strike)))
        elif strike.unseen:
            self._faults.append(self._plant.inject(self._unit, strike.kind, duration=math.inf))
            self._absences.append(asyncio.create_task(self._act_unseen(strike, self._faults[-1])))
        elif strike.kind == "operator":
            self._step_in()
        else:
            fault = self._plant.inject(self._unit, strike.kind, value=strike.value, duration=strike.duration)
            self._faults.append(fault)
            if strike.kind == "session_limit":
                # Only a client that has to connect again meets the limit.
                self._plant.inject(self._unit, "restart", duration=0.01)

    async def _act_unseen(self, strike, outage=None):
        await asyncio.sleep(strike.duration)
        form, read = self._loop.form, self._plant.read
        # In manual a tracking setpoint cannot be moved, so the operator has to close the loop first.
        # The same goes for one in cascade.
        not_free = self._loop.setpoint_tracking or form.cascade
        if strike.unseen == "closes the loop" or (strike.unseen == "moves the setpoint" and not_free):
            self._operate("mode", form.auto)
        if strike.unseen == "shuts the valve":
            self._operate("mode", form.manual)
            self._operate("op", 0.0)
        elif strike.unseen == "changes the gain":
            self._operate("gain", read(self._signal("gain")) * 0.93)
        else:
            self._operate("sp", 57.0)
        self._sent.append("unseen operator")
        if outage:
            outage.until = -math.inf

    def _operate(self, role, value):
        signal, setpoint = self._signal(role), self._signal("sp")
        written = self._mode if role == "mode" else signal
        self._plant.write(written, value)
        self.operator_changes |= {signal: value, written: value}
        self.operators_own.discard(signal)
        if role == "mode" and self._loop.setpoint_tracking:
            self.operators_own.add(setpoint)
        if role in ("mode", "sp") and self._loop.form.cascade:
            self.operators_own |= {f"{self._unit}.heat.mode", f"{self._unit}.heat.mode_target"}

    def _signal(self, role):
        return f"{self._unit}.flow.{role}"

    def _step_in(self):
        """Not on a tag within a scan of the gateway's write: no client can tell that from a controller's clamp."""
        form = self._loop.form
        moves = {
            "sp": lambda now: now - 0.7,
            "gain": lambda now: now * 0.93,
            "reset": lambda now: now * 1.07,
            "weight": lambda now: now * 0.9 + 0.03,
            "mode": lambda now: form.auto if now == form.manual else form.manual,
        }
        names = {role: self._signal(role) for role in moves}
        roles = [role for role in moves if self._samples - self._written_at.get(names[role], -2) >= 2]
        # A change of mode moves a tracking setpoint, so it counts as a write to that too.
        not_free = self._loop.setpoint_tracking or form.cascade
        if not_free and ("mode" not in roles or self._plant.read(names["mode"]) != form.auto):
            roles = [role for role in roles if role != "sp"]
        role = self._dice.choice(roles)
        self._operate(role, moves[role](self._plant.read(names[role])))
        self._sent.append("operator")
