"""The site file: connections, and the units behind them."""

from collections import Counter
from collections.abc import Iterable
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from gateway.site.cascades import cascade_pairs, check_holds
from gateway.site.connections import Connection
from gateway.site.loops import Loop
from gateway.site.methods import MethodOptions
from gateway.site.modbus import refuse_mismatched_lines
from gateway.site.models import SuppliedModel
from gateway.site.monitor import MonitorOptions
from gateway.site.opcua import SitePath
from gateway.site.simulator import Simulator
from gateway.site.tags import COMMIT, WRITE, Tag
from gateway.tables import Duration, Flag, Limits, Name, NonNegative, Number, Seconds, Table, TimeUnit, Whole
from gateway.tuning.aim import StyleName

SITE_VERSION = 1
Budget = Annotated[Whole, Field(ge=1, le=500)]


def refuse_repeats(kind: str, names: Iterable[str]) -> None:
    for name, count in Counter(names).items():
        if count > 1:
            raise ValueError(f"{count} {kind}s are named {name!r}")


class Tuning(Table):
    method: str = "guided"
    budget: Budget = 10
    """Closed-loop experiments, baseline and confirmation included."""
    max_time: Duration | None = None
    """The session's deadline in plant time."""
    margin: Annotated[NonNegative, Field(ge=0.1, le=1.5)] = 0.4
    """The disk margin demanded of the model, before its error is added."""
    style: StyleName = "balanced"
    limits: Flag = True
    """False lifts the limits on Ms, noise and each loop's error, to reproduce a paper."""
    max_loop_loss: NonNegative | None = None
    """0.2 lets no loop's error grow by more than 20%. Under the limits the default is 0.1."""
    normalise: Literal["baseline", "pooled", "median"] = "baseline"
    relative: Flag = False
    """Divide errors by the setpoint and travel by the output range, as NIAE and NTV do."""
    upset_share: Annotated[NonNegative, Field(le=0.9)] = 0.5
    """How much of the cost is the predicted response to the unit's upsets, if it has any."""
    bounds: Literal["simc", "ranges"] = "simc"
    """Where `bo` searches: around SIMC as in the paper, or in the loops' whole ranges."""


class Guards(Table):
    max_saturation: Duration | None = None
    """How long an output may sit at a limit; one hold by default."""
    max_stale: Duration | None = None
    """How long a PV may repeat one value while its output moves; judged from its noise by default."""
    max_trips: Annotated[Whole, Field(ge=0)] = 2
    """Tripped trials that a session survives."""
    watchdog_timeout: Seconds = 10.0
    """As programmed in the controller."""
    write_window: Seconds = 20.0
    """How long a write may take to land and to show: queues and caches on the way included."""
    allow_manual_without_watchdog: Flag = False


class UnitTags(Table):
    interlock: Tag | None = None
    """Any value but 0 stops a session."""
    heartbeat: Tag | None = None
    """The gateway keeps this counter moving while it holds the unit."""
    owner: Tag | None = None
    """0 when the unit is free. A gateway's token here arms the controller's watchdog, and keeps other gateways out."""

    @model_validator(mode="after")
    def _whole_handshake(self) -> Self:
        if (self.heartbeat is None) != (self.owner is None):
            raise ValueError("the watchdog needs both heartbeat and owner")
        return self


class Upset(Table):
    """A disturbance that matters but cannot be stepped on demand. Its response is predicted from the model."""

    name: Name
    outputs: dict[str, Number] = Field(min_length=1)
    """By loop name: the steps in the outputs that would disturb the plant in the same way."""


class OutsideLimit(Table):
    """A measurement beyond the unit's own loops, such as a downstream pressure, that must stay within limits."""

    name: Name
    tag: Tag
    limits: Limits


class Unit(Table):
    name: Name
    description: str = ""
    connection: str
    sample: Duration
    """How often the gateway reads the unit."""
    scan: Duration | None = None
    """How often the controller executes; the sample time by default."""
    hold: Duration
    """How long each test step is held before the next."""
    duration: Duration | None = None
    """The length of an experiment; one hold past its last step by default."""
    tuning: Tuning = Tuning()
    guards: Guards = Guards()
    tags: UnitTags = UnitTags()
    loops: tuple[Loop, ...] = Field(alias="loop", min_length=1)
    upsets: tuple[Upset, ...] = Field((), alias="upset")
    outside_limits: tuple[OutsideLimit, ...] = Field((), alias="limit")
    model: SuppliedModel | None = None
    method: MethodOptions = MethodOptions()
    simulator: Simulator | None = None

    @property
    def scan_time(self) -> float:
        return self.scan or self.sample

    @property
    def paced(self) -> bool:
        return self.simulator is not None and self.simulator.paced

    @property
    def cascades(self) -> tuple[tuple[int, int], ...]:
        """The indices of each outer loop and the one that it feeds, innermost first."""
        return cascade_pairs(self.loops)

    def index_of(self, loop_name: str) -> int:
        return [loop.name for loop in self.loops].index(loop_name)

    def signal(self, loop: int | None, role: str, col: int | None = None) -> str:
        """The name of a signal: `unit.role`, `unit.loop.role`, or `unit.loop.error.role` off the diagonal."""
        owners = [] if loop is None else [loop] if col in (None, loop) else [loop, col]
        return ".".join([self.name, *(self.loops[i].name for i in owners if i is not None), role])

    def signals(self) -> dict[str, Tag]:
        """Every mapped tag by its signal name."""
        tables: list[tuple[int | None, int | None, Iterable[tuple[str, Tag | None]]]] = [(None, None, self.tags)]
        if self.simulator:
            tables.append((None, None, self.simulator.tags))
        for i, loop in enumerate(self.loops):
            tables.append((i, None, loop.mapped_tags().items()))
            tables += [(i, self.index_of(each.error), each.tags) for each in loop.coupling]
        own = {self.signal(i, role, j): tag for i, j, table in tables for role, tag in table if tag}
        own |= {signal + ending: each for signal, tag in own.items() for ending, each in tag.companions().items()}
        return own | {signal: limit.tag for signal, limit in self.limited_signals().items()}

    def states_weights(self) -> bool:
        return any("weights" in loop.model_fields_set for loop in self.loops)

    def limited_signals(self) -> dict[str, OutsideLimit]:
        return {self.signal(None, f"{limit.name}.limit"): limit for limit in self.outside_limits}

    def written_signals(self) -> set[str]:
        """Those that every session may write. Outputs and modes are written only in relay tests."""
        roles = (".gain", ".reset", ".weight", ".period", ".load", ".mode_target", ".heartbeat", ".owner")
        stepped = {self.signal(i, "sp") for i, loop in enumerate(self.loops) if loop.setpoint_step}
        signals = self.signals()
        written = stepped | {signal for signal in signals if signal.endswith((*roles, WRITE, COMMIT))}
        return {signal for signal in written if signal + WRITE not in signals}

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        names = [loop.name for loop in self.loops]
        refuse_repeats("loop", names)
        cascade_pairs(self.loops)
        check_holds(self.loops, self.sample)
        refuse_repeats("limit", [limit.name for limit in self.outside_limits])
        if self.hold < 10 * self.sample:
            raise ValueError(f"hold = {self.hold:g} must span at least 10 samples of {self.sample:g}")
        for upset in self.upsets:
            if unknown := upset.outputs.keys() - set(names):
                raise ValueError(f"upset[{upset.name}].outputs: {min(unknown)!r} is not a loop")
        if self.model:
            try:
                self.model.check(names)
            except ValueError as error:
                raise ValueError(f"model: {error}") from error
        self.method.check(len(names))
        for loop in self.loops:
            refuse_repeats("coupling", [each.error for each in loop.coupling])
            for each in loop.coupling:
                if each.error not in names or each.error == loop.name:
                    raise ValueError(f"loop {loop.name!r}: coupling.error {each.error!r} is not another loop")
            for key, at in (("setpoint_at", loop.setpoint_at), ("load_at", loop.load_at)):
                if at is not None and self.duration is not None and at >= self.duration:
                    raise ValueError(f"loop {loop.name!r}: {key} = {at:g} lies past the duration")
        return self


class Server(Table):
    host: str = "127.0.0.1"
    port: Annotated[Whole, Field(ge=0, le=65535)] = 8470
    approval_ttl: Seconds = 900.0
    """How long a plan may wait for its approval."""
    proposal_ttl: Seconds = 7 * 86400.0
    """How long a proposal may wait to be accepted."""
    two_person: Flag = False
    """Whoever requested a session can neither approve its plan nor accept its proposal."""
    tls_certificate: SitePath | None = None
    """PEM, followed by its chain. Any host but loopback needs it."""
    tls_key: SitePath | None = None

    @model_validator(mode="after")
    def _whole_identity(self) -> Self:
        if (self.tls_certificate is None) != (self.tls_key is None):
            raise ValueError("TLS needs both tls_certificate and tls_key")
        return self


class Site(Table):
    version: Literal[1]
    name: Name
    time_unit: TimeUnit
    server: Server = Server()
    monitor: MonitorOptions = MonitorOptions()
    connections: dict[str, Connection] = Field(alias="connection", min_length=1)
    units: tuple[Unit, ...] = Field(alias="unit", min_length=1)

    def signals_on(self, connection: str) -> dict[str, Tag]:
        """The tags of all units that use this connection."""
        units = [unit for unit in self.units if unit.connection == connection]
        return {name: tag for unit in units for name, tag in unit.signals().items()}

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        refuse_repeats("unit", [unit.name for unit in self.units])
        refuse_repeats("signal", [signal for unit in self.units for signal in unit.signals()])
        refuse_mismatched_lines(self.connections)
        self.check_tags()
        return self

    def check_tags(self) -> None:
        """Raises ValueError for a tag that its unit's connection cannot serve."""
        for unit in self.units:
            connection = self.connections.get(unit.connection)
            if connection is None:
                known = ", ".join(self.connections)
                raise ValueError(f"unit {unit.name!r}: connection {unit.connection!r} is not one of: {known}")
            written = unit.written_signals()
            for signal, tag in unit.signals().items():
                try:
                    connection.check_tag(tag, written=signal in written)
                except ValueError as error:
                    raise ValueError(f"tag {signal}: {error}") from error
