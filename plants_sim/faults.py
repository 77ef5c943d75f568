"""The faults that a simulated unit can act out, and which of them are in force."""

import asyncio
import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from plants_sim.errors import SetupError, UnansweredError
from plants_sim.points import PointKey


class Kind(NamedTuple):
    """The defaults of a fault. A `value` of None has to be given."""

    value: float | None = 0.0
    seconds: float = 5.0
    role: str | None = None
    """With no point named it acts on this role in every loop, or else on all points of the loops."""
    on_link: bool = False
    whole_unit: bool = False
    """It acts on all of a unit's points, the handshake's too."""


KINDS = {
    "dropped_replies": Kind(on_link=True),
    "late_replies": Kind(value=None, on_link=True),
    "restart": Kind(on_link=True),
    "outage": Kind(on_link=True),
    "read_limit": Kind(value=None, seconds=math.inf, on_link=True),
    "session_limit": Kind(value=None, seconds=math.inf, on_link=True),
    "standby": Kind(value=100.0, seconds=math.inf, on_link=True),
    "read_only": Kind(seconds=math.inf),
    "busy_after_writes": Kind(value=1.0, seconds=math.inf),
    "asynchronous_writes": Kind(value=1.0, seconds=math.inf),
    "refused_writes": Kind(),
    "unanswered_writes": Kind(),
    "delayed_writes": Kind(value=None),
    "clamped_writes": Kind(value=0.5),
    "overwritten_writes": Kind(value=0.5),
    "half_applied_writes": Kind(),
    "bad_quality": Kind(role="pv"),
    "frozen_values": Kind(role="pv"),
    "cached_reads": Kind(value=None, seconds=math.inf, whole_unit=True),
    "late_mode": Kind(value=None, seconds=math.inf, role="mode_target"),
    "operator": Kind(value=None, seconds=0.0),
    "load_upset": Kind(value=None, seconds=math.inf, role="op"),
    "gain_change": Kind(value=3.0, seconds=math.inf, role="op"),
}
DELAYS = ("delayed_writes", "cached_reads", "late_mode", "busy_after_writes", "asynchronous_writes")
"""Their value is a time in seconds."""


@dataclass
class Fault:
    kind: str
    key: PointKey | None
    value: float
    seconds: float
    """Of wall time."""
    until: float = math.inf
    hits: int = 0
    """How often it has changed what would have happened."""
    frozen: dict[PointKey, float] = field(default_factory=dict)
    refresh_at: float = -math.inf
    """When a cache next takes new values into `frozen`."""
    busy_until: float = -math.inf

    @classmethod
    def of(cls, kind: str, key: PointKey | None, value: float | None, seconds: float | None) -> "Fault":
        """Fills in the kind's defaults. Raises SetupError."""
        if kind not in KINDS:
            raise SetupError(f"fault: {kind!r} is not one of: {', '.join(KINDS)}")
        usual = KINDS[kind]
        value = usual.value if value is None else value
        if value is None:
            raise SetupError(f"fault: {kind} needs a value")
        if usual.on_link and (key or value < 0):
            raise SetupError(f"fault: {kind} acts on a whole connection, with no signal and no negative value")
        if usual.whole_unit and key:
            raise SetupError(f"fault: {kind} acts on a whole unit, with no signal")
        if kind in DELAYS and not 0 < value < math.inf:
            raise SetupError(f"fault: the value of {kind} is a time in seconds, above 0")
        if kind == "late_mode" and key and key.role != "mode_target":
            raise SetupError("fault: the signal of late_mode must be a loop's mode_target")
        if kind == "operator" and not key:
            raise SetupError("fault: operator needs a signal")
        if usual.role == "op" and key and key.role != "op":
            raise SetupError(f"fault: {kind} acts on the plant's input, so its signal must be a loop's op")
        return cls(kind, key, value, usual.seconds if seconds is None else seconds)

    def covers(self, key: PointKey) -> bool:
        if self.key:
            return key == self.key
        return key.row is not None and KINDS[self.kind].role in (None, key.role)


class Faults:
    """Those of one unit."""

    def __init__(self) -> None:
        self.active: list[Fault] = []
        self.on_restart: list[Callable[[Fault], None]] = []
        self.on_outage: Callable[[], None] = lambda: None

    def start(self, fault: Fault) -> None:
        fault.refresh_at = time.monotonic()
        fault.until = time.monotonic() + fault.seconds
        self.active.append(fault)
        if fault.kind == "outage":
            self.on_outage()
        if fault.kind == "restart":
            for listener in self.on_restart:
                listener(fault)

    def hit(self, kind: str, key: PointKey | None = None) -> Fault | None:
        """As `find`, for a caller that will act the fault out."""
        if fault := self.find(kind, key):
            fault.hits += 1
        return fault

    def find(self, kind: str, key: PointKey | None = None) -> Fault | None:
        """The fault of this kind that is in force, on this point if one is given."""
        if self.active:
            self.active = [fault for fault in self.active if time.monotonic() < fault.until]
        for fault in self.active:
            if fault.kind == kind and (key is None or fault.covers(key)):
                return fault
        return None


class Link:
    """What the faults of the units behind one server do to that server."""

    def __init__(self, units: Sequence[Faults] = ()) -> None:
        self._units = units
        self._restarts: asyncio.Queue[Fault] = asyncio.Queue()
        for unit in units:
            unit.on_restart.append(self._restarts.put_nowait)

    def hit(self, kind: str) -> Fault | None:
        for unit in self._units:
            if unit.active and (fault := unit.hit(kind)):
                return fault
        return None

    def limit(self, kind: str) -> float:
        faults = [unit.find(kind) for unit in self._units if unit.active]
        return min((fault.value for fault in faults if fault), default=math.inf)

    def exceeds(self, kind: str, count: int) -> bool:
        return count > self.limit(kind) and self.hit(kind) is not None

    def busy(self) -> bool:
        faults = [unit.find("busy_after_writes") for unit in self._units if unit.active]
        return any(fault and time.monotonic() < fault.busy_until for fault in faults)

    def receive(self) -> None:
        """Call before a request is carried out. Raises UnansweredError."""
        if self.hit("outage"):
            raise UnansweredError

    async def reply(self) -> None:
        """Call before each answer. Raises UnansweredError."""
        if self.hit("dropped_replies") or self.hit("outage"):
            raise UnansweredError
        if late := self.hit("late_replies"):
            await asyncio.sleep(late.value)

    async def next_restart(self) -> Fault:
        fault = await self._restarts.get()
        fault.hits += 1
        return fault
