"""Decides which columns hold each wanted tag's time, value and quality."""

import re
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from gateway.errors import InputError
from gateway.records.durations import unit_seconds
from gateway.records.naming import BRACKETED, tag_and_word
from gateway.records.numbers import is_number
from gateway.records.options import ReadOptions
from gateway.records.stamps import stamp_kind
from gateway.records.stated import stated_timing
from gateway.records.table import TIME_NAME, CellGrid, match_name
from gateway.tuning.arrays import Floats

TAG_NAME = re.compile(r"(tag|point|item|signal|var|variable|channel|sensor)[ _]?(name|id|path|index)?|name|messstelle")
VALUE_NAME = re.compile(r"(tag|var|num|numeric|float)?[ _]?(value|val|wert|valeur|valor|reading)")
UNIT_NAME = re.compile(r"(eng|engineering)?[ _]?units?|uom|einheit")
QUALITY_NAME = re.compile(r"(.*?)[\W_]*(opc|data)?[ _]?(quality|qualität|qual|status|statuscode|validity)")
COUNTER_NAME = re.compile(r"(sample|row|record|scan|line)?[ _]?(s|no|nr|number|index|#)?\.?|n|i|k")
QUALITY_WORD = re.compile(r"(?i)good|bad|uncertain")


@dataclass(frozen=True)
class Roles:
    """Column positions, from 0. `time` is one column, a date and a clock, or none."""

    time: tuple[int, ...]
    value: int
    quality: int | None
    tag: int | None = None
    unit: int | None = None


def assign_roles(
    table: CellGrid, wanted: list[str], time: str | None, options: ReadOptions, notes: list[str]
) -> list[Roles]:
    tag = tag_column(table, wanted, options)
    if tag is not None:
        times = _time_columns(table, time, [tag], options, notes)[0]
        value = _value_column(table, [tag, *times], options)
        unit = next(iter(_named(table, UNIT_NAME)), None)
        return [Roles(times, value, _quality(table, value, [value, tag]), tag, unit)] * len(wanted)
    values = [table.require(name) for name in wanted]
    # A tag's name may stand above its own time column, with the values beside it.
    for position, at in enumerate(values):
        if not wanted[position].isdigit() and at + 1 < table.width and not table.names[at + 1]:
            values[position] += _kind(table, at) is not None
    candidates = _time_columns(table, time, values, options, notes)
    roles = []
    for value in values:
        own = [times for times in candidates if times and times[0] < value]
        roles.append(Roles(own[-1] if own else candidates[0], value, _quality(table, value, values)))
    return roles


def _heading(table: CellGrid, index: int) -> str:
    return BRACKETED.sub("", table.names[index]).casefold()


def _named(table: CellGrid, pattern: re.Pattern[str]) -> list[int]:
    return [index for index in range(table.width) if pattern.fullmatch(_heading(table, index))]


def _kind(table: CellGrid, index: int) -> str | None:
    kinds = [stamp_kind(cell) for cell in table.cells(index)[:50]]
    return max(kinds, key=kinds.count, default=None)


def _numeric(table: CellGrid, index: int) -> bool:
    cells = table.cells(index)
    return 2 * sum(map(is_number, cells)) > len(cells)


def _steps(table: CellGrid, index: int) -> Floats:
    """Rough steps down a numeric column, enough to tell whether it runs one way."""
    found = (re.match(r"-?\d+(\.\d+)?([eE][-+]?\d+)?", cell.replace(",", ".")) for cell in table.cells(index))
    return np.diff([float(each[0]) for each in found if each])


def _runs_one_way(table: CellGrid, index: int) -> bool:
    signs = np.sign(_steps(table, index))
    return bool(abs(signs.sum()) > 0.9 * len(signs))


def _time_columns(
    table: CellGrid, time: str | None, taken: list[int], options: ReadOptions, notes: list[str]
) -> list[tuple[int, ...]]:
    """The time column, or one for each tag where they alternate with the values."""
    kinds = {index: _kind(table, index) for index in range(table.width)}
    if time is not None:
        same = match_name(time, table.names)
        found = same or [table.require(time)]
    else:
        free = [index for index in kinds if index not in taken and table.cells(index)]
        stamped = [index for index in free if kinds[index]]
        named = [index for index in _named(table, TIME_NAME) if index in free and _numeric(table, index)]
        running = [index for index in free if _numeric(table, index) and _runs_one_way(table, index)]
        found = [index for index in stamped if kinds[index] != "date"]
        found = found or [index for index in named if index in running]
        found = found or [index for index in running if unit_seconds(table.units[index])] or stamped
        if not found and (options.sample_time or (not running and stated_timing(table, None).step)):
            return [()]
        found = found or [index for index in named if len(set(table.cells(index))) > 1][:1]
        found = found or _unnamed_times(table, free, running, notes)
    joined = list(dict.fromkeys(_with_partner(index, kinds) for index in found))
    # Side by side, or of different kinds, they are one time written twice and not the times of different tags.
    apart = [now for before, now in pairwise(joined) if min(now) > max(before) + 1 and max(now) < table.width - 1]
    return [joined[0], *(times for times in apart if kinds[times[0]] == kinds[joined[0][0]])]


def _with_partner(index: int, kinds: dict[int, str | None]) -> tuple[int, ...]:
    for other in (index - 1, index + 1):
        if {kinds[index], kinds.get(other)} == {"date", "clock"}:
            return (index, other) if kinds[index] == "date" else (other, index)
    return (index,)


def _unnamed_times(table: CellGrid, free: list[int], running: list[int], notes: list[str]) -> list[int]:
    """The first column that runs one way, with those under the same heading: each tag may have its own."""
    counters = [index for index in running if table.names[index] and index in _named(table, COUNTER_NAME)]
    running = [index for index in running if index not in counters] or running
    if not running and (0 not in free or tag_and_word(table.names[0])):
        raise InputError("has no column that looks like a time; name it with --time, or give --sample-time")
    first = running[0] if running else 0
    alike = [index for index in running if table.names[first] and table.names[index] == table.names[first]]
    if len(running) > max(1, len(alike)) and (_steps(table, first) == 1).all():
        raise InputError(f"column {table.name(first)} may be the time or a row number; give --time")
    if len(alike) < 2:
        notes.append(f"Column {table.name(first)} was taken as the time; --time names another.")
    return alike or [first]


def tag_column(table: CellGrid, wanted: list[str], options: ReadOptions) -> int | None:
    """The column of tag names, if the file has one row for each tag and time."""
    if options.tag_column:
        return table.require(options.tag_column)
    if wanted and all(match_name(name, table.names) for name in wanted):
        return None
    named = _named(table, TAG_NAME)
    if named and _named(table, VALUE_NAME):
        return named[0]
    if all(table.find(name) is not None for name in wanted):
        return None
    texts = [index for index in range(table.width) if not _numeric(table, index)]
    holding = [index for index in texts if any(match_name(name, table.cells(index)) for name in wanted)]
    return next(iter(holding or named), None)


def _value_column(table: CellGrid, taken: list[int], options: ReadOptions) -> int:
    if options.value_column:
        return table.require(options.value_column)
    others = [index for index in range(table.width) if index not in taken + _named(table, QUALITY_NAME)]
    found = _named(table, VALUE_NAME) or [index for index in others if _numeric(table, index)]
    if len(found) != 1:
        raise InputError("has one row for each tag and time, but no clear column of values; give --value-column")
    return found[0]


def _quality(table: CellGrid, value: int, taken: list[int]) -> int | None:
    """The quality column that bears this column's name, else the unnamed one beside it, else the file's only one."""
    owners = {}
    for index in set(range(table.width)) - set(taken):
        if found := QUALITY_NAME.fullmatch(_heading(table, index)):
            owners[index] = found[1]
        elif any(QUALITY_WORD.match(cell) for cell in table.cells(index)) and not any(
            map(is_number, table.cells(index))
        ):
            owners[index] = "" if index == value + 1 or not table.names[index] else table.names[index]
    own = re.sub(r"[\W_]+value$", "", _heading(table, value))
    named = [index for index, owner in owners.items() if owner and owner == own]
    general = [index for index, owner in owners.items() if not owner]
    beside = [index for index in general if index == value + 1]
    return next(iter(named or beside or (general if len(general) == 1 else [])), None)
