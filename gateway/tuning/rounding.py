"""What a tag can hold."""

import math
import struct
from dataclasses import dataclass


@dataclass(frozen=True)
class Rounding:
    """Integers hold offset + k·step; floats have a step of 0. All values are as the gateway sees them."""

    step: float = 0.0
    offset: float = 0.0
    single: bool = False
    """A 32-bit float."""
    low: float = -math.inf
    high: float = math.inf

    def nearest(self, value: float) -> float:
        if self.step:
            return round((value - self.offset) / self.step) * self.step + self.offset
        if self.single and abs(value) < 3e38:
            return struct.unpack("f", struct.pack("f", value))[0]
        return value

    def same(self, a: float, b: float) -> bool:
        """Whether two readings mean one stored value. A controller may keep a Double tag as a float."""
        return abs(a - b) <= max(self.step / 2, 2.5e-7 * max(abs(a), abs(b)))
