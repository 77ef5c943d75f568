"""Between engineering values and the raw numbers that a controller holds."""

import math
import sys
from dataclasses import dataclass

from gateway.links.port import Reading
from gateway.site.tags import Tag
from gateway.tuning.rounding import Rounding

FLOAT32_MAX = 3.4028234663852886e38
RAW_LIMITS: dict[str, tuple[float, float]] = {
    "bool": (0, 1),
    "float32": (-FLOAT32_MAX, FLOAT32_MAX),
    "float64": (-sys.float_info.max, sys.float_info.max),
    **{f"int{bits}": (-(2 ** (bits - 1)), 2 ** (bits - 1) - 1) for bits in (8, 16, 32, 64)},
    **{f"uint{bits}": (0, 2**bits - 1) for bits in range(1, 65)},
}


def unusable(problem: str) -> Reading:
    return Reading(math.nan, problem)


@dataclass(frozen=True)
class RawNumber:
    """value = raw · scale + offset. `type` is a key of RAW_LIMITS."""

    type: str
    scale: float = 1.0
    offset: float = 0.0

    @classmethod
    def of(cls, tag: Tag, stored_type: str) -> "RawNumber":
        return cls(stored_type if tag.bit is None else f"uint{tag.bits}", tag.scale, tag.offset)

    @property
    def whole(self) -> bool:
        return not self.type.startswith("float")

    def reading(self, raw: float) -> Reading:
        value = raw * self.scale + self.offset
        return Reading(value) if math.isfinite(value) else unusable(f"holds {value}, not a finite number")

    def raw(self, value: float) -> float:
        """Raises ValueError if the value does not fit."""
        if not math.isfinite(value):
            raise ValueError(f"{value} is not a finite number")
        raw = (float(value) - self.offset) / self.scale
        if self.whole and math.isfinite(raw):
            raw = round(raw)
        low, high = RAW_LIMITS[self.type]
        if not low <= raw <= high:
            held = self.rounding()
            raise ValueError(f"{value:g} does not fit: this {self.type} holds {held.low:g} to {held.high:g}")
        return bool(raw) if self.type == "bool" else raw

    def rounding(self) -> Rounding:
        low, high = sorted(raw * self.scale + self.offset for raw in RAW_LIMITS[self.type])
        step = abs(self.scale) if self.whole else 0.0
        return Rounding(step, self.offset, self.type == "float32", low, high)
