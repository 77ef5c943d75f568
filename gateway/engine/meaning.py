"""Which controller a unit is, and what its tags mean. An approval, a proposal and a ledger hold for just that."""

from collections.abc import Container, Iterable, Sequence
from urllib.parse import urlsplit

from gateway.engine.documents import Plan
from gateway.links.unit_io import UnitIO
from gateway.site.connections import Connection
from gateway.site.loops import Loop
from gateway.site.modbus import ModbusConnection
from gateway.site.tags import Commit, Place, Tag
from gateway.store.database import digest

CONTROLLER, UNMAPPED = "the controller", "not mapped"


def meaning_of(unit_io: UnitIO) -> dict[str, str]:
    """In words, by signal. Time-outs, passwords and test settings play no part in it."""
    meaning = {CONTROLLER: controller_of(unit_io)}
    meaning |= {signal: _meaning_of_tag(unit_io.connection, unit_io.tags[signal]) for signal in writable(unit_io)}
    for loop in unit_io.signal_map.loops:
        meaning[loop.mode] += f", with auto {loop.auto:g} and manual {loop.manual:g}"
        meaning.setdefault(loop.target, UNMAPPED)
    for each in unit_io.signal_map.cascades:
        meaning[each.inner.mode] += (
            f", and cascade {each.cascade:g} to {each.outer.op} times {each.slope!r} plus {each.offset!r}"
        )
        meaning[each.outer.mode] += "" if each.initialising is None else f", and initialising {each.initialising:g}"
    return meaning | {f"the form of {loop.name}": _form_of(loop, unit_io.site.time_unit) for loop in unit_io.unit.loops}


def data_digest(unit_io: UnitIO) -> str:
    """Changes when a trace of the unit would mean something else."""
    pvs = [(signal, _meaning_of_tag(unit_io.connection, unit_io.tags[signal])) for signal in unit_io.pv]
    return digest([meaning_of(unit_io), pvs, unit_io.unit.sample, unit_io.site.time_unit])


def _meaning_of_tag(connection: Connection, tag: Tag) -> str:
    """Stored plans are compared with this text, so a key that a tag does not use must add nothing to it."""
    if isinstance(connection, ModbusConnection):
        area, start, _ = connection.locate(tag)
        where = f"{area} {start} as {tag.type} {tag.order or connection.order}{tag.part()}"
    else:
        namespace, identifier = connection.locate(tag)
        where = f"node {identifier!r} in namespace {namespace}{tag.part(with_member=True)}"
    words = [where, f"times {tag.scale!r} plus {tag.offset!r}"]
    words += [f"as text {tag.texts!r}"] if tag.texts else []
    words += [f"given {tag.value!r}"] if isinstance(tag, Commit) else []
    words += [f"{ending[1:]} ({_meaning_of_tag(connection, each)})" for ending, each in tag.companions().items()]
    return ", ".join(words)


def _form_of(loop: Loop, site_unit: str) -> str:
    """By value, so that a preset and the keys that it stands for are the same."""
    form, unit = loop.form, loop.form.time_unit or site_unit
    return (
        f"{form.structure}, {loop.action} {form.proportional}, {form.scaling} scaling, reset {form.reset} ({unit}), "
        f"derivative ({form.derivative_unit or unit}), period ({form.period_unit or unit})"
    )


def controller_of(unit_io: UnitIO) -> str:
    connection, (host, port) = unit_io.connection, unit_io.connection.endpoint
    if isinstance(connection, ModbusConnection):
        return f"Modbus unit {connection.unit_id} at {host}" + (f":{port}" if port else "")
    servers = ["{}:{}".format(*each.endpoint) + urlsplit(each.url).path.rstrip("/") for each in connection.servers]
    return f"OPC UA at {' or '.join(sorted(servers))}"


def writable(unit_io: UnitIO) -> list[str]:
    """Every signal that a session or its restore could write."""
    others = (*unit_io.op, *unit_io.target, unit_io.owner, unit_io.heartbeat)
    return [signal for signal in (*unit_io.held, *others) if signal in unit_io.tags]


def changed_meaning(unit_io: UnitIO, plan: Plan) -> str | None:
    """What the site file now says differently than when the plan was made; None if nothing."""
    if plan.meaning is not None:
        then, now = plan.meaning, meaning_of(unit_io)
    else:
        # A plan of version 1 knows only the addresses that it may write.
        then = {each.signal: each.tag for each in plan.writes}
        now = {signal: unit_io.address(signal) for signal in then if signal in unit_io.tags}
    changed = [f"{key} was {was} and is {now.get(key, UNMAPPED)}" for key, was in then.items() if now.get(key) != was]
    return "; ".join(changed[:3]) or None


def shared_tag(unit_io: UnitIO, written: Iterable[str], other: UnitIO) -> str | None:
    """In words, one of these signals whose tag the other unit could write too."""
    if controller_of(unit_io) != controller_of(other):
        return None
    claims = _Claims()
    claims.add(other)
    for signal in written:
        if theirs := claims.on(unit_io, unit_io.destination(signal)):
            return f"{signal} and {theirs[0]} share the tag {unit_io.address(signal)}"
    return None


def unrestored_tag(unit_io: UnitIO, plan: Plan, changed: Container[str]) -> str | None:
    """A tag of this unit that an unrestored session has changed, under whatever name its own unit had."""
    controller = controller_of(unit_io)
    # A plan of version 1 does not name its controller, so it could be this one.
    if (plan.meaning or {}).get(CONTROLLER, controller) != controller:
        return None
    ours = set(map(unit_io.address, writable(unit_io)))
    return next((each.tag for each in plan.writes if each.signal in changed and each.tag in ours), None)


def shared_tags(unit_ios: Sequence[UnitIO]) -> list[list[str]]:
    """For each unit, a warning for every tag that an earlier unit could write too."""
    claims, warnings = _Claims(), []
    for unit_io in unit_ios:
        pairs = [(signal, theirs) for signal in writable(unit_io) for theirs in claims.on(unit_io, signal)]
        warnings.append(
            [f"{a} and {b} share a tag, so their units cannot be tuned at the same time." for a, b in pairs]
        )
        claims.add(unit_io)
    return warnings


def places(unit_io: UnitIO, signal: str) -> set[Place]:
    """All that the signal's value lies in, or that a write to it touches."""
    tag = unit_io.tags[signal]
    return {place for each in (tag, *tag.companions().values()) for place in unit_io.connection.places(each)}


class _Claims:
    """The places that units could write, each with the first signal to claim it."""

    def __init__(self) -> None:
        self._whole: dict[Place, str] = {}
        self._in_part: dict[Place, str] = {}

    def add(self, unit_io: UnitIO) -> None:
        for signal in writable(unit_io):
            for *outer, place in self._paths(unit_io, signal):
                self._whole.setdefault(place, signal)
                for each in outer:
                    self._in_part.setdefault(each, signal)

    def on(self, unit_io: UnitIO, signal: str) -> list[str]:
        """The signals that overlap this one. Different bits, elements or members of one value do not."""
        paths = self._paths(unit_io, signal)
        found = {self._whole.get(each) for path in paths for each in path} | {self._in_part.get(p[-1]) for p in paths}
        return sorted(filter(None, found))

    @staticmethod
    def _paths(unit_io: UnitIO, signal: str) -> list[list[Place]]:
        """For each place: its node or register, and each level down to the place itself."""
        controller = controller_of(unit_io)
        return [[(controller, *place[:n]) for n in range(2, len(place) + 1)] for place in places(unit_io, signal)]
