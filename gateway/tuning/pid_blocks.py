"""The tags that hold a unit's settings: which numbers go into them, and in what order."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import permutations
from typing import NamedTuple

from gateway.tuning.forms import Form, FormError, Gains
from gateway.tuning.rounding import Rounding
from gateway.tuning.settings import GAINS, Parameter, Settings

GAIN_ROLES = ("gain", "reset", "derivative")


class Slot(NamedTuple):
    """A tuning tag: one of GAIN_ROLES for a matrix element, or a loop's `weight` or `period`."""

    row: int
    col: int
    role: str


class Write(NamedTuple):
    slot: Slot
    value: float
    """In the block's own form and units."""
    result: Settings
    """What the controller runs once this write is made."""


@dataclass(frozen=True)
class PidBlocks:
    forms: Mapping[tuple[int, int], Form]
    roundings: Mapping[Slot, Rounding]
    """For each tag that the site maps."""
    fixed: Settings
    """Supplies whatever no tag holds."""
    period_units: tuple[float, ...]
    scan: float

    def decode(self, native: Mapping[Slot, float]) -> Settings:
        values: list[tuple[Parameter, float]] = []
        for (row, col), form in self.forms.items():
            held = {role: native[Slot(row, col, role)] for role in GAIN_ROLES if (row, col, role) in native}
            values += zip((Parameter(name, row, col) for name in GAINS), form.to_gains(held), strict=True)
        for (row, _, role), value in native.items():
            if role == "weight":
                values.append((Parameter("b", row, row), value))
            elif role == "period":
                values.append((Parameter("dt", row, row), self._whole_scans(value * self.period_units[row])))
        return self.fixed.with_values(values)

    def encode(self, settings: Settings) -> dict[Slot, float]:
        """The nearest values that the tags can hold. Raises FormError."""
        exact: dict[Slot, float] = {}
        for (row, col), form in self.forms.items():
            gains = Gains(*(settings[Parameter(name, row, col)] for name in GAINS))
            exact |= {Slot(row, col, role): value for role, value in form.to_native(gains).items()}
        for row, unit in enumerate(self.period_units):
            exact[Slot(row, row, "weight")] = float(settings.b[row])
            exact[Slot(row, row, "period")] = self._whole_scans(float(settings.dt[row])) / unit
        native = {slot: rounding.nearest(exact[slot]) for slot, rounding in self.roundings.items()}
        for slot, value in native.items():
            if not self.roundings[slot].low <= value <= self.roundings[slot].high:
                raise FormError(f"the {slot.role} tag of loop {slot.row + 1} cannot hold {value:g}")
        return native

    def snap(self, settings: Settings) -> Settings:
        """What the controller would really run: these are the settings to certify."""
        return self.decode(self.encode(settings))

    def writes(self, old: Settings, new: Settings) -> list[Write]:
        """The writes that lead from old to new, gentlest first. In reverse they pass through the same mixes."""
        native, goal = self.encode(old), self.encode(new)
        groups: dict[tuple[int, int], list[Slot]] = {}
        for slot, rounding in self.roundings.items():
            if not rounding.same(native[slot], goal[slot]):
                groups.setdefault(slot[:2], []).append(slot)

        def walk(order: tuple[Slot, ...]) -> Iterator[Write]:
            mix = dict(native)
            for slot in order:
                mix[slot] = goal[slot]
                yield Write(slot, goal[slot], self.decode(mix))

        def integral_action(order: tuple[Slot, ...]) -> float:
            # With gain and reset time in separate tags, one order multiplies ki on the way and the other divides it.
            return sum(abs(write.result.ki[write.slot[:2]]) for write in walk(order))

        result: list[Write] = []
        for element in sorted(groups, key=lambda at: abs(new.kp[at]) > abs(old.kp[at])):
            gains = [slot for slot in groups[element] if slot.role in GAIN_ROLES]
            others = [slot for slot in groups[element] if slot.role not in GAIN_ROLES]
            result += walk((*min(permutations(gains), key=integral_action), *others))
            native |= {slot: goal[slot] for slot in groups[element]}
        return result

    def _whole_scans(self, period: float) -> float:
        return float(f"{max(round(period / self.scan), 1) * self.scan:.12g}")
