"""The IEC 61131-3 PID on a plant of its own, sharing no code with the simulators. It steps when its counter moves."""

import random
from collections import deque

from gateway.links.port import Reading
from gateway.links.unit_io import SIMULATOR_IDENTITY
from gateway.tuning.rounding import Rounding

CYCLE = 0.1


class IecPort:
    """XOUT = KP · (e + ∫e / TR). With `gain_only`, TR acts inside the integral, so that only KP rescales it."""

    connected = True

    def __init__(self, *, integrating=False, gain_only=False, seed=0, counts=0.0):
        self.tags = {"pv": 50.0, "sp": 50.0, "op": 40.0, "mode": 1.0, "gain": 0.5, "reset": 5.0, "weight": 1.0}
        self.tags |= {"period": CYCLE, "identity": SIMULATOR_IDENTITY}
        self._integrating, self._gain_only, self._counts = integrating, gain_only, counts
        self._random, self._pipe, self._level = random.Random(seed), deque([40.0] * 5), 50.0
        self._sum = 40.0 / 0.5 * (1.0 if gain_only else 5.0)
        self.seen, self.settings = [], []

    async def read(self, signals):
        return [Reading(self.tags.get(signal.split(".")[-1], 0.0)) for signal in signals]

    async def write(self, signal, value):
        role = signal.split(".")[-1]
        self.tags[role] = value
        if role == "step":
            self._cycle()
        elif role in ("gain", "reset"):
            self.settings.append((self.tags["gain"], self.tags["gain"] / self.tags["reset"]))

    async def unwritable(self, signals):
        return {}

    async def close(self):
        pass

    def rounding(self, signal):
        return Rounding(step=self._counts)

    def _cycle(self):
        tags = self.tags
        self._pipe.append(tags["op"] + tags.get("load", 0.0))
        push = self._pipe.popleft() - 40.0
        self._level += CYCLE * (0.6 * push if self._integrating else (2.0 * push - (self._level - 50.0)) / 2.0)
        tags["pv"] = self._level + self._random.gauss(0.0, 0.05)
        error = tags["sp"] - tags["pv"]
        inside, outside = (tags["reset"], 1.0) if self._gain_only else (1.0, tags["reset"])
        self._sum += error * CYCLE / inside
        tags["op"] = min(max(tags["gain"] * (error + self._sum / outside), 0.0), 100.0)
        self.seen.append((tags["pv"], tags["op"]))
