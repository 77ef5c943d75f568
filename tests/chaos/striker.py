"""Lands a script's strikes at exact points of the traffic that the simulator sees."""

import asyncio
import random
import signal as signals
from collections import deque

from tests.chaos.scripts import SIGNALS


class Striker:
    def __init__(self, script, plant, form, daemon):
        """`daemon` returns the running process."""
        self._unit, self._plant, self._form, self._daemon = script.unit, plant, form, daemon
        self._waiting, self._dice = deque(script.strikes), random.Random(script.seed)
        self._faults, self._sent = [], []
        self.operator_changes = {}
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
        moves = {
            "sp": lambda now: now - 0.7,
            "gain": lambda now: now * 0.93,
            "reset": lambda now: now * 1.07,
            "weight": lambda now: now * 0.9 + 0.03,
            "mode": lambda now: self._form.auto + self._form.manual - now,
        }
        names = {role: f"{self._unit}.flow.{role}" for role in moves}
        role = self._dice.choice([role for role in moves if self._samples - self._written_at.get(names[role], -2) >= 2])
        value = self.operator_changes[names[role]] = moves[role](self._plant.read(names[role]))
        self._plant.write(names[role], value)
        self._sent.append("operator")
