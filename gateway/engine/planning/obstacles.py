"""What would make a write fail in the middle of a session, found without writing."""

from collections.abc import Iterable, Sequence
from contextlib import suppress

from gateway.engine.clocks import COUNTER_WRAP
from gateway.engine.planning.ranges import Ranges, narrowed, wanted_ranges
from gateway.errors import RefusedError
from gateway.links.port import LinkError
from gateway.links.unit_io import UnitIO, Values


async def missing_rights(unit_io: UnitIO, signals: Sequence[str]) -> list[str]:
    """For the signals that cannot be written, why. Raises RefusedError if the controller cannot be asked."""
    tags = [unit_io.inlet(signal) for signal in signals]
    tags += [commit[0] for signal in signals if (commit := unit_io.commit(signal))]
    try:
        refused = await unit_io.channel.unwritable(tuple(tags))
    except LinkError as error:
        raise RefusedError(f"{unit_io.unit.name} cannot be read: {error}") from error
    return [f"{tag} ({unit_io.location(tag)}) {why}" for tag, why in refused.items()]


async def require_rights(unit_io: UnitIO, signals: Iterable[str]) -> None:
    """Raises RefusedError unless these, and the handshake that goes with any write, can be written."""
    if (written := list(signals)) and (missing := await missing_rights(unit_io, [*written, *_handshake(unit_io)])):
        raise RefusedError(f"this plan needs to write what it may not: {'; '.join(missing)}")


def unfit_moves(unit_io: UnitIO, ranges: Ranges) -> list[str]:
    """The moves, and the counters of the handshake, that their tags cannot hold."""
    problems, wanted = [], ranges | _handshake(unit_io)
    wanted |= {commit[0]: (commit[1], commit[1]) for signal in ranges if (commit := unit_io.commit(signal))}
    for signal, (low, high) in wanted.items():
        held = unit_io.rounding(unit_io.destination(signal))
        if not held.low - held.step / 2 <= low <= high <= held.high + held.step / 2:
            problems.append(f"{signal} must take {low:g} to {high:g}, but its tag holds {held.low:g} to {held.high:g}")
        elif 0 < high - low <= held.step / 2:
            problems.append(f"{signal} must move by {high - low:g}, but its tag holds steps of {held.step:g}")
    return problems


async def obstacles(unit_io: UnitIO, values: Values) -> tuple[list[str], list[str]]:
    """With no plan at hand: what would stop any retuning, and what would only narrow it or rule out some methods."""
    tuning: Ranges = {}
    # A unit with no gains to start from can still be watched, and planning says what it lacks.
    with suppress(RefusedError):
        tuning = wanted_ranges(unit_io, values)
    moves: Ranges = {}
    needed, optional = [*tuning, *_handshake(unit_io)], list[str]()
    for i, (loop, auto) in enumerate(zip(unit_io.unit.loops, unit_io.in_auto(values), strict=True)):
        for signal, step in ((unit_io.sp[i], loop.setpoint_step), (unit_io.load[i], loop.load_step)):
            if step:
                moves[signal] = values[signal] + min(step, 0), values[signal] + max(step, 0)
                needed.append(signal)
        codes = unit_io.mode_code(i, auto=True), unit_io.mode_code(i, auto=False)
        moves[unit_io.mode[i]] = min(codes), max(codes)
        (optional if auto else needed).extend((unit_io.mode[i], unit_io.op[i]))
    own = [signal for signal in (*needed, *optional) if signal not in _handshake(unit_io)]
    if sum("read-only" in each for each in await missing_rights(unit_io, own)) >= len(own):
        return [], [
            "Every tag is read-only for this user: loop health, advice and the method observe work, but no other."
        ]
    warnings = [f"{each}, so the loop cannot be tested in manual." for each in await missing_rights(unit_io, optional)]
    for signal, (low, high) in tuning.items():
        held = unit_io.rounding(signal)
        least, most = narrowed(held, low, high)
        if max(least - low, high - most) > held.step / 2:
            warnings.append(f"{signal} cannot hold {low:.5g} to {high:.5g}, so plans keep to {least:g} to {most:g}.")
    return await missing_rights(unit_io, needed) + unfit_moves(unit_io, moves), warnings


def _handshake(unit_io: UnitIO) -> Ranges:
    return dict.fromkeys((unit_io.heartbeat, unit_io.owner) if unit_io.has_watchdog else (), (0, COUNTER_WRAP - 1))
