"""Limits the guessing of passwords."""

import math
import time
from collections.abc import Callable
from typing import NamedTuple

WINDOW = 300.0
"""Seconds for which a failed attempt counts."""
PER_NAME, PER_ADDRESS, IN_ALL = 5, 20, 500
"""A name is counted for each address apart, so that a stranger elsewhere cannot lock an operator out."""


class Attempt(NamedTuple):
    at: float
    address: str
    name: int


class Throttle:
    """Holds at most IN_ALL attempts, and forgets none early."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        self._attempts: list[Attempt] = []

    def admit(self, address: str, name: str) -> int:
        """The seconds to wait, or 0. An admitted attempt counts as failed at once, so parallel ones gain nothing."""
        new = Attempt(self._clock(), address, hash(name))
        self._attempts = [each for each in self._attempts if each.at > new.at - WINDOW]
        from_address = [each for each in self._attempts if each.address == address]
        for_name = [each for each in from_address if each.name == new.name]
        for attempts, limit in ((for_name, PER_NAME), (from_address, PER_ADDRESS), (self._attempts, IN_ALL)):
            if len(attempts) >= limit:
                return max(1, math.ceil(attempts[0].at + WINDOW - new.at))
        self._attempts.append(new)
        return 0

    def forgive(self, address: str, name: str) -> None:
        self._attempts = [each for each in self._attempts if (each.address, each.name) != (address, hash(name))]
