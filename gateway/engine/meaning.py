"""Which controller a unit is, and what its tags mean. An approval, a proposal and a ledger hold for just that."""

from collections.abc import Container, Iterable, Sequence
from urllib.parse import urlsplit

from gateway.engine.documents import Plan
from gateway.links.unit_io import UnitIO
from gateway.site.loops import Loop
from gateway.site.modbus import ModbusConnection

CONTROLLER, UNMAPPED = "the controller", "not mapped"


def meaning_of(unit_io: UnitIO) -> dict[str, str]:
    """In words, by signal. Time-outs, passwords and test settings play no part in it."""
    meaning = {CONTROLLER: controller_of(unit_io)}
    for signal in writable(unit_io):
        tag, connection = unit_io.tags[signal], unit_io.connection
        if isinstance(connection, ModbusConnection):
            area, start, _ = connection.locate(tag)
            where = f"{area} {start} as {tag.type} {tag.order or connection.order}"
        else:
            namespace, identifier = connection.locate(tag)
            where = f"node {identifier!r} in namespace {namespace}"
        meaning[signal] = f"{where}, times {tag.scale!r} plus {tag.offset!r}"
    for loop in unit_io.signal_map.loops:
        meaning[loop.mode] += f", with auto {loop.auto:g} and manual {loop.manual:g}"
        meaning.setdefault(loop.target, UNMAPPED)
    return meaning | {f"the form of {loop.name}": _form_of(loop, unit_io.site.time_unit) for loop in unit_io.unit.loops}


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
    return f"OPC UA at {host}:{port}{urlsplit(connection.url).path.rstrip('/')}"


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
    theirs = {place: signal for signal in writable(other) for place in places(other, signal)}
    for signal in written:
        for place in places(unit_io, unit_io.destination(signal)) & theirs.keys():
            return f"{signal} and {theirs[place]} share the tag {unit_io.address(signal)}"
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
    first: dict[tuple[object, ...], tuple[UnitIO, str]] = {}
    warnings: list[dict[str, None]] = [{} for _ in unit_ios]
    for unit_io, found in zip(unit_ios, warnings, strict=True):
        for signal in writable(unit_io):
            for place in places(unit_io, signal):
                owner, theirs = first.setdefault((controller_of(unit_io), *place), (unit_io, signal))
                if owner is not unit_io:
                    found[f"{signal} and {theirs} share a tag, so their units cannot be tuned at the same time."] = None
    return [list(found) for found in warnings]


def places(unit_io: UnitIO, signal: str) -> set[tuple[object, ...]]:
    """A node, or each of a value's registers."""
    connection, tag = unit_io.connection, unit_io.tags[signal]
    if isinstance(connection, ModbusConnection):
        area, start, width = connection.locate(tag)
        return {(area, start + k) for k in range(width)}
    return {tuple(connection.locate(tag))}
