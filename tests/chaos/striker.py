"""Lands a script's strikes at exact points of the traffic that the simulator sees."""

import asyncio
import random
import signal as signals
from collections import deque

from tests.chaos.scripts import SIGNALS


class Striker:
    def __init__(self, script, plant, loop, daemon):
        """`daemon` returns the running process."""
        self._unit, self._plant, self._loop, self._daemon = script.unit, plant, loop, daemon
        self._waiting, self._dice = deque(script.strikes), random.Random(script.seed)
        self._faults, self._sent = [], []
        self.operator_changes = {}
        self.operators_own = set()
        """Tracking setpoints of loops whose mode the operator changed. They may hold anything."""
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

    def on_write(self, signal, _):
        if signal.endswith(".heartbeat"):
            return
        event = "sample" if signal.endswith(".step") else "write"
        self._samples += event == "sample"
        self._written_at[signal] = self._samples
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
        elif strike.kind == "operator":
            self._step_in()
        else:
            fault = self._plant.inject(self._unit, strike.kind, value=strike.value, duration=strike.duration)
            self._faults.append(fault)
            if strike.kind == "session_limit":
                # Only a client that has to connect again meets the limit.
                self._plant.inject(self._unit, "restart", duration=0.01)

    def _step_in(self):
        """Not on a tag within a scan of the gateway's write: no client can tell that from a controller's clamp."""
        form = self._loop.form
        moves = {
            "sp": lambda now: now - 0.7,
            "gain": lambda now: now * 0.93,
            "reset": lambda now: now * 1.07,
            "weight": lambda now: now * 0.9 + 0.03,
            "mode": lambda now: form.auto + form.manual - now,
        }
        names = {role: f"{self._unit}.flow.{role}" for role in moves}
        roles = [role for role in moves if self._samples - self._written_at.get(names[role], -2) >= 2]
        # A change of mode moves a tracking setpoint, so it counts as a write to that too.
        tracks = self._loop.setpoint_tracking
        if tracks and ("mode" not in roles or self._plant.read(names["mode"]) != form.auto):
            roles = [role for role in roles if role != "sp"]
        role = self._dice.choice(roles)
        value = self.operator_changes[names[role]] = moves[role](self._plant.read(names[role]))
        self._plant.write(names[role], value)
        if tracks and role == "mode":
            self.operators_own.add(names["sp"])
        self._sent.append("operator")
