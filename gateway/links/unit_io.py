"""One unit's signals on its channel, and what their values mean."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property

from gateway.errors import RefusedError, WriteFailedError
from gateway.links.channel import Channel
from gateway.links.port import LinkError, Reading
from gateway.links.signal_map import CascadeSignals, LoopSignals, SignalMap
from gateway.site.cascades import setpoint_line
from gateway.site.schema import Site, Unit
from gateway.site.tags import COMMIT, WRITE, Commit, Tag
from gateway.tables import SECONDS
from gateway.tuning.forms import FormError
from gateway.tuning.health.assessment import Health
from gateway.tuning.pid_blocks import GAIN_ROLES, PidBlocks, Slot
from gateway.tuning.rounding import Rounding
from gateway.tuning.settings import Settings

SIMULATOR_IDENTITY = 7468.0
OP_DRIFT, SP_DRIFT = 0.02, 0.005
"""Of its range: how far an output or a tracking setpoint may move just before a change of mode."""
TRACKING_HINT = "if the block's setpoint tracks the PV in manual, give the loop setpoint_tracking = true"
Values = Mapping[str, float]


class UnitIO:
    def __init__(self, site: Site, unit: Unit, channel: Channel) -> None:
        self.site, self.unit, self.channel = site, unit, channel
        self.connection = site.connections[unit.connection]
        self.tags, self.outside_limits = unit.signals(), unit.limited_signals()
        self.loops = range(len(unit.loops))
        self.health: list[Health | None] = [None for _ in self.loops]
        """The monitor's latest finding for each loop."""
        self.seconds = SECONDS[site.time_unit]
        """In one unit of plant time."""
        self._elements = [(i, i) for i in self.loops]
        self._elements += [(i, unit.index_of(each.error)) for i in self.loops for each in unit.loops[i].coupling]
        slots = [Slot(i, j, role) for i, j in self._elements for role in (*GAIN_ROLES, "weight", "period")]
        self.slots = {slot: name for slot in slots if (name := unit.signal(slot.row, slot.role, slot.col)) in self.tags}
        self.pv, self.sp, self.op, self.mode, self.target, self.load = (
            [unit.signal(i, role) for i in self.loops] for role in ("pv", "sp", "op", "mode", "mode_target", "load")
        )
        self.places = {name: slot for slot, name in self.slots.items()}
        self.places |= {unit.signal(i, r): Slot(i, i, r) for i in self.loops for r in ("sp", "op", "mode", "load")}
        self.interlock, self.owner, self.heartbeat = (unit.signal(None, r) for r in ("interlock", "owner", "heartbeat"))
        self.has_watchdog = self.owner in self.tags
        self.held = [name for name in (*self.sp, *self.mode, *self.load, *self.slots.values()) if name in self.tags]
        """Signals that keep their value until someone writes them."""
        watched = (*self.pv, *self.op, *self.held, self.interlock, self.owner, *self.outside_limits)
        self.sampled = tuple(name for name in watched if name in self.tags)

    @cached_property
    def restored_by(self) -> tuple[str, ...]:
        """The sampled signals, and the modes' targets."""
        return (*self.sampled, *(name for name in self.target if name in self.tags))

    @cached_property
    def signal_map(self) -> SignalMap:
        loops = tuple(
            LoopSignals(
                self.pv[i],
                self.sp[i],
                self.op[i],
                self.load[i],
                self.mode[i],
                self.target[i],
                tuning=tuple(name for slot, name in self.slots.items() if slot.row == i),
                auto=self.mode_code(i, auto=True),
                manual=self.mode_code(i, auto=False),
                tracks=loop.setpoint_tracking,
                op_drift=OP_DRIFT * loop.op_width,
                sp_drift=SP_DRIFT * (loop.pv_limits[1] - loop.pv_limits[0]),
            )
            for i, loop in enumerate(self.unit.loops)
        )
        cascades = tuple(
            CascadeSignals(
                loops[outer],
                loops[inner],
                self.mode_code(inner, auto=True, cascade=True),
                self.unit.loops[outer].form.initialising_code,
                *setpoint_line(self.unit.loops[outer], self.unit.loops[inner]),
            )
            for outer, inner in self.unit.cascades
        )
        return SignalMap(loops, self.owner, self.same, cascades)

    @property
    def write_window(self) -> float:
        """In seconds."""
        return self.unit.guards.write_window

    def destination(self, signal: str) -> str:
        """The signal to write, for `signal` to change."""
        return f"{signal}_target" if signal in self.mode and f"{signal}_target" in self.tags else signal

    def inlet(self, signal: str) -> str:
        """The tag that a write is sent to: the destination, or its write address."""
        destination = self.destination(signal)
        return destination + WRITE if destination + WRITE in self.tags else destination

    def commit(self, signal: str) -> tuple[str, float] | None:
        """The tag and the value that must follow a write, for the controller to take it up."""
        name = self.destination(signal) + COMMIT
        return (name, tag.value) if isinstance(tag := self.tags.get(name), Commit) else None

    def committed_with(self, signal: str) -> list[str]:
        """The other signals, of any unit, whose write address this signal's commit takes up too."""
        if not (commit := self.commit(signal)):
            return []
        tag, tags = self.tags[commit[0]], self._neighbours
        return [
            other
            for other in tags
            if other != self.destination(signal)
            and other + WRITE in tags
            and isinstance(theirs := tags.get(other + COMMIT), Commit)
            and (theirs.value, self.connection.places(theirs)) == (commit[1], self.connection.places(tag))
        ]

    @cached_property
    def _neighbours(self) -> dict[str, Tag]:
        return self.site.signals_on(self.unit.connection)

    def location(self, signal: str) -> str:
        """As the engineer knows the signal's own tag."""
        tag = self.tags[signal]
        if self.connection.protocol == "opcua":
            return str(tag.node) + tag.part(with_member=True)
        return f"Modbus {tag.address}" + (f" ({tag.area})" if tag.area != "holding" else "") + tag.part()

    def address(self, signal: str) -> str:
        """As the engineer knows the tags that a write goes to."""
        commit = self.commit(signal)
        then = f", then {commit[1]:g} to {self.location(commit[0])}" if commit else ""
        return self.location(self.inlet(signal)) + then

    def rounding(self, signal: str) -> Rounding:
        """What can be both written and read back."""
        read = self.channel.port.rounding(signal)
        if signal + WRITE not in self.tags:
            return read
        written = self.channel.port.rounding(signal + WRITE)
        coarser = max(read, written, key=lambda each: (each.step, each.single))
        return replace(coarser, low=max(read.low, written.low), high=min(read.high, written.high))

    def same(self, signal: str, a: float, b: float) -> bool:
        return a == b or self.rounding(signal).same(a, b)

    def mode_code(self, loop: int, auto: bool, cascade: bool = False) -> float:
        form = self.unit.loops[loop].form
        if (code := form.cascade_code if cascade else form.code(auto=auto)) is None:
            raise RefusedError(f"loop {self.unit.loops[loop].name} has no form.cascade")
        return float(code)

    def mode_names(self, loop: int) -> dict[float, str]:
        """Each mode that the site file knows, by its code."""
        form = self.unit.loops[loop].form
        codes = {"auto": form.code(auto=True), "manual": form.code(auto=False)}
        named = {**codes, "cascade": form.cascade_code, "initialising": form.initialising_code}
        return {float(code): name for name, code in named.items() if code is not None}

    def controlling_codes(self, loop: int) -> set[float]:
        """The modes in which the loop is closed."""
        return {code for code, name in self.mode_names(loop).items() if name in ("auto", "cascade")}

    def fed_setpoints(self, values: Values) -> list[str]:
        """Those that an outer loop sets in these modes."""
        return [each.inner.sp for each in self.signal_map.cascades if each.closed(values)]

    def in_auto(self, values: Values) -> tuple[bool, ...]:
        """Whether each loop is under control. One in cascade is."""
        fed = self.fed_setpoints(values)
        return tuple(values[self.mode[i]] == self.mode_code(i, auto=True) or self.sp[i] in fed for i in self.loops)

    def tracked_setpoints(self, values: Values) -> list[str]:
        """Those that follow their PV in these modes."""
        loops = zip(self.unit.loops, self.sp, self.in_auto(values), strict=True)
        return [signal for loop, signal, auto in loops if loop.setpoint_tracking and not auto]

    def still(self, values: Values) -> list[str]:
        """The signals that keep their value in these modes until someone writes them."""
        outputs = [name for name, auto in zip(self.op, self.in_auto(values), strict=True) if not auto]
        moving = self.tracked_setpoints(values) + self.fed_setpoints(values)
        return [signal for signal in (*self.held, *outputs) if signal not in moving]

    def seem_to_track(self, expected: Values, values: Values) -> list[str]:
        """The setpoints that have moved onto their PV while the loop stayed in manual."""
        return [
            sp
            for i, (sp, pv, mode) in enumerate(zip(self.sp, self.pv, self.mode, strict=True))
            if values[mode] == expected[mode] == self.mode_code(i, auto=False)
            and not self.same(sp, values[sp], expected.get(sp, values[sp]))
            and self.same(sp, values[sp], values[pv])
        ]

    @cached_property
    def _fixed(self) -> Settings:
        loops, zeros = self.unit.loops, [0.0] * len(self.loops)
        periods = [loop.period or self.unit.scan_time for loop in loops]
        return Settings.of(
            zeros,
            zeros,
            periods,
            b=[loop.weight for loop in loops],
            tf=[loop.derivative_filter for loop in loops],
        )

    def blocks(self) -> PidBlocks:
        """Needs the port to have connected, since a tag's type decides its rounding."""
        loops, time_unit = self.unit.loops, self.site.time_unit
        forms = {
            (i, j): loops[i].form.form(loops[i].action, loops[j].pv_width, loops[i].op_width, time_unit)
            for i, j in self._elements
        }
        return PidBlocks(
            forms,
            {slot: self.rounding(name) for slot, name in self.slots.items()},
            self._fixed,
            tuple(loop.form.length(loop.form.period_unit, time_unit) for loop in loops),
            self.unit.scan_time,
        )

    def settings(self, values: Values) -> Settings:
        try:
            return self.blocks().decode({slot: values[name] for slot, name in self.slots.items()})
        except FormError as error:
            raise RefusedError(f"{self.unit.name}: the running settings make no sense: {error}") from error

    async def read(self, signal: str) -> Reading:
        return (await self.channel.read((signal,)))[0]

    async def good_value(self, signal: str) -> float:
        """For a write or a restore that cannot go on without it."""
        reading = await self.read(signal)
        if reading.problem:
            raise WriteFailedError(f"{signal} cannot be read: {reading.problem}")
        return reading.value

    def needed_to_change(self, *, forwards: bool) -> tuple[str, ...]:
        """The signals that must be good for an accept, or for a rollback, which no failed measurement holds up."""
        return tuple(name for name in self.sampled if forwards or name not in (*self.pv, *self.outside_limits))

    async def snapshot(self, signals: tuple[str, ...] | None = None) -> dict[str, float]:
        """These signals, or else every sampled one, all of them good."""
        signals = signals or self.sampled
        try:
            readings = dict(zip(signals, await self.channel.read(signals), strict=True))
        except LinkError as error:
            raise RefusedError(f"{self.unit.name} cannot be read: {error}") from error
        if bad := [f"{name}: {reading.problem}" for name, reading in readings.items() if reading.problem]:
            raise RefusedError("; ".join(bad))
        return {name: reading.value for name, reading in readings.items()}

    async def is_simulator(self) -> bool:
        """Whether the controller itself says that it is a bundled simulator."""
        signal = self.unit.signal(None, "identity")
        try:
            return signal in self.tags and (await self.read(signal)).value == SIMULATOR_IDENTITY
        except LinkError as error:
            raise RefusedError(f"{self.unit.name} cannot be read: {error}") from error
