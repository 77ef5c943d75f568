"""Takes daylight-saving changes out of wall-clock times, which count seconds from 1970 as if they were UTC."""

from collections.abc import Iterator
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import numpy as np

from gateway.errors import InputError
from gateway.records.column import Column, Integers
from gateway.records.stamps import DAY, HOUR
from gateway.tuning.arrays import Floats

# One zone for each common rule on when the clocks change.
RULES = (
    "Europe/Berlin", "Europe/London", "Europe/Helsinki", "America/New_York",
    "Australia/Sydney", "Pacific/Auckland", "America/Santiago",
)  # fmt: skip
ASK = "give --timezone, such as Europe/Berlin, or UTC if the clock did not change"


def infer_zone(column: Column, wall: Floats, series: list[Integers], notes: list[str]) -> str:
    """A zone whose clock change is a jump of one hour in the record, or UTC. Each series lists rows, oldest first."""
    doubtful = None
    for rows in series:
        times = wall[rows]
        steps = np.diff(times)
        jumps = np.flatnonzero((steps < -HOUR / 4) | ((steps >= HOUR) & (steps < DAY)))
        if not jumps.size:
            continue
        usual = np.quantile(steps, 0.9, method="lower")
        for zone in RULES:
            for start, shift in _changes(zone, times):
                if shift > 0 and ((times >= start) & (times < start + shift)).any():
                    continue
                for at in jumps[(times[jumps] < start + max(-shift, 0)) & (times[jumps + 1] >= start)]:
                    if 0 < steps[at] - shift <= 2 * usual < HOUR:
                        notes.append(
                            f"The jump at line {column.lines[rows[at + 1]]} was read as a daylight-saving change, "
                            f"as in {zone}; --timezone sets another zone."
                        )
                        return zone
                    if shift > 0 or steps[at] < 0:
                        doubtful = rows[at + 1]
    if doubtful is not None:
        raise column.error(doubtful, f"may follow a daylight-saving change; {ASK}")
    return "UTC"


def steady_times(column: Column, wall: Floats, rows: Integers, zone: str) -> Floats:
    """The rows' times on a clock that keeps the offset it had at the start of `wall`."""
    times = wall[rows]
    steady = times.copy()
    for start, shift in _changes(zone, wall):
        after = times >= start + abs(shift)
        inside = np.flatnonzero((times >= start) & ~after)
        if inside.size and shift > 0:
            raise column.error(rows[inside[0]], f"does not exist in {zone}, where the clocks went forward; {ASK}")
        if inside.size:
            steps = np.diff(times[inside])
            back = np.flatnonzero(steps < 0 if (steps < 0).any() or inside.size > 2 else steps == 0)
            if back.size == 1:
                after[inside[back[0] + 1 :]] = True
            elif back.size or (after.any() and times[0] < start):
                cause = f"occurs twice in {zone}, and the order of the rows does not tell which is meant"
                raise column.error(rows[inside[0]], f"{cause}; export in UTC and give --timezone UTC")
            elif after.any():
                after[inside] = True
        steady[after] -= shift
    return steady


def check_zone(zone: str) -> None:
    try:
        ZoneInfo(zone)
    except (KeyError, ValueError, OSError) as error:
        raise InputError(f"--timezone {zone!r} is not known; examples are Europe/Berlin and UTC") from error


def _changes(name: str, wall: Floats) -> Iterator[tuple[float, float]]:
    """For each change near these times: when the skipped or repeated stretch starts, and the clock's shift."""
    zone = ZoneInfo(name)

    def offset(moment: int) -> float:
        local = datetime.fromtimestamp(moment, zone)
        return local.replace(tzinfo=UTC).timestamp() - moment

    first, last = (int(np.clip(edge, DAY, 2**32)) // DAY * DAY for edge in (np.nanmin(wall), np.nanmax(wall)))
    for day in range(first - DAY, last + 2 * DAY, DAY):
        before, after = offset(day), offset(day + DAY)
        if before != after:
            moment = next(each for each in range(day, day + DAY + 1, 900) if offset(each) == after)
            yield moment + min(before, after), after - before
