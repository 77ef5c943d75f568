"""Reads chosen columns of a record onto one time axis."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from gateway.errors import InputError
from gateway.records.column import Column, Integers, distinct
from gateway.records.daylight import check_zone
from gateway.records.modes import closed_loop
from gateway.records.naming import usual_name
from gateway.records.numbers import is_number, parse_numbers, proven_decimal
from gateway.records.options import Decimal, ReadOptions
from gateway.records.period import locate
from gateway.records.quality import good_rows
from gateway.records.roles import Roles, assign_roles
from gateway.records.rounding import is_rounded
from gateway.records.source import is_comma_separated, is_workbook, read_rows
from gateway.records.stated import stated_timing
from gateway.records.table import CellGrid, match_name
from gateway.records.times import read_times, rising
from gateway.tuning.arrays import Floats

FROM_THE_FILE = ReadOptions()


@dataclass(frozen=True)
class Record:
    """`times` are seconds from the first row, strictly rising. `values` has NaN where there is no good sample.

    `start` is the seconds from the file's first row to the first row here, which --from makes later.
    """

    times: Floats
    values: Floats
    names: list[str]
    units: list[str]
    notes: list[str]
    start: float = 0.0


@dataclass(frozen=True)
class _Tag:
    name: str
    unit: str
    rows: Integers
    values: Floats


def read_record(
    path: Path,
    columns: Sequence[str],
    time: str | None,
    options: ReadOptions = FROM_THE_FILE,
    modes: Sequence[str] = (),
) -> Record:
    """A column is a name, a number from 1, or a tag in a file with one row for each tag and time.

    The columns in `modes` come after the others, as 1 in automatic or cascade, 0 in manual and NaN where not known.
    """
    with errors_of(path):
        return _read(path, [*columns, *modes], modes, time, options)


@contextmanager
def errors_of(path: Path) -> Iterator[None]:
    """Names the file in whatever goes wrong while it is read."""
    try:
        if path.exists() and not path.is_file():
            raise InputError("is not an ordinary file")
        yield
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from error
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def open_table(path: Path, wanted: Sequence[str], options: ReadOptions, notes: list[str]) -> CellGrid:
    names = [*wanted, *filter(None, [options.tag_column, options.value_column])]
    return CellGrid(read_rows(path, names, options, notes), names, notes)


def _read(path: Path, wanted: list[str], modes: Sequence[str], time: str | None, options: ReadOptions) -> Record:
    if options.timezone:
        check_zone(options.timezone)
    notes: list[str] = []
    table = open_table(path, [*wanted, time] if time else wanted, options, notes)
    roles = assign_roles(table, wanted, time, options, notes)
    used = {at for each in roles for at in (*each.time, each.value, each.quality, each.tag, each.unit)}
    columns = table.gather(at for at in used if at is not None)
    measured = [role.value for name, role in zip(wanted, roles, strict=True) if name not in modes]
    usual = options.decimal or _usual_decimal(path, table, measured, options, notes)
    tags: dict[int, _Tag] = {}
    for role in dict.fromkeys(roles):
        positions = [position for position, each in enumerate(roles) if each == role]
        found = _read_tags([wanted[position] for position in positions], modes, role, columns, usual, options, notes)
        tags.update(zip(positions, found, strict=True))
    series, clocks = {}, []
    for indexes in dict.fromkeys(role.time for role in roles):
        column = _joined([columns[index] for index in indexes] or [replace(columns[roles[0].value], text="")])
        positions = [position for position, role in enumerate(roles) if role.time == indexes]
        stated = stated_timing(table, indexes[0] if indexes else None)
        stamps, timed = read_times(
            column, [tags[position].rows for position in positions], stated, usual, options, notes
        )
        own = [(rows, seconds, tags[at].values[rows]) for at, (rows, seconds) in zip(positions, timed, strict=True)]
        # Decided for all tags at once, or an output that seldom moves would part from its measurement.
        rounded = options.repeats is None and any(is_rounded(seconds, values) for _, seconds, values in own)
        settled = replace(options, repeats="spread") if rounded else options
        for position, each in zip(positions, own, strict=True):
            series[position] = rising(column, *each, stated, settled, notes)
        clocks.append((stamps, timed[0][1]))
    order = range(len(wanted))
    start = min(times[0] for times, _ in series.values())
    record = _merge([tags[at] for at in order], [series[at] for at in order], start, notes)
    if not (options.start or options.end):
        return record
    first = locate("--from", options.start, *clocks[0], start, options) if options.start else 0.0
    last = locate("--to", options.end, *clocks[0], start, options) if options.end else record.times[-1]
    return _between(record, first, last)


def _between(record: Record, first: float, last: float) -> Record:
    rows = np.flatnonzero((record.times > first - 5e-7) & (record.times < last + 5e-7))
    if len(rows) < 2:
        raise InputError(
            f"has fewer than two rows between --from and --to, which lie {first:.10g} s and {last:.10g} s from its "
            f"start; it is {record.times[-1]:.10g} s long"
        )
    values, start = record.values[rows], float(record.times[rows[0]])
    # A historian that stores only changes has a tag's value at the start in an earlier row.
    for position in np.flatnonzero(np.isnan(values[0])):
        earlier = record.values[: rows[0], position]
        values[0, position] = next(iter(earlier[np.isfinite(earlier)][-1:]), np.nan)
    note = f"The rows from {start:.10g} s to {record.times[rows[-1]]:.10g} s after the file's start were read."
    times = np.round(record.times[rows] - start, 6)
    return replace(record, times=times, values=values, notes=[*record.notes, note], start=start)


def _usual_decimal(
    path: Path, table: CellGrid, measured: list[int], options: ReadOptions, notes: list[str]
) -> Decimal | None:
    if is_workbook(path):
        return "point"
    cells = {cell for row in table.sample for cell in row}
    if proven := proven_decimal(cells):
        return proven
    if not any("," in cell for cell in filter(is_number, cells)) and is_comma_separated(path, options):
        return "point"
    # Three decimals throughout are common; a measurement and an output that both stay in the thousands are not.
    numbers = [cell for index in measured for cell in table.cells(index) if is_number(cell)]
    marks: dict[Decimal, str] = {"point": r"\.", "comma": ","}
    for name, mark in marks.items():
        if len(measured) > 1 and all(re.fullmatch(rf"[-+]?\d+{mark}\d{{3}}", cell) for cell in numbers):
            notes.append(
                f"Every value has three digits after a {name}, which was read as the decimal mark; see --decimal."
            )
            return name
    return None


def _joined(parts: list[Column]) -> Column:
    if len(parts) == 1:
        return parts[0]
    pairs = zip(parts[0].cells(), parts[1].cells(), strict=True)
    return replace(parts[1], text="\n".join(f"{date} {clock}" if clock else "" for date, clock in pairs))


def _read_tags(
    wanted: list[str],
    modes: Sequence[str],
    role: Roles,
    columns: dict[int, Column],
    usual: Decimal | None,
    options: ReadOptions,
    notes: list[str],
) -> list[_Tag]:
    column = columns[role.value]
    if set(wanted) <= set(modes):
        values, unit = np.full(len(column.lines), np.nan), ""
    else:
        values, unit = parse_numbers(column, options.decimal, usual)
    if role.tag is None:
        tags = [_Tag(column.name, unit, np.arange(len(values)), values)] * len(wanted)
    else:
        known, tag_of = distinct(columns[role.tag].cells())
        tags = []
        for name in wanted:
            found = match_name(name, known) or usual_name(name, known)
            if len(found) != 1:
                raise InputError(f"has no single tag {name!r}; its tags are: {', '.join(known[:40])}")
            rows = np.flatnonzero(tag_of == found[0])
            own_unit = unit if role.unit is None else columns[role.unit].cells()[rows[0]]
            tags.append(_Tag(known[found[0]], own_unit, rows, values))
    good = None if role.quality is None else good_rows(columns[role.quality], options.good_quality, notes)
    for name, tag in zip(wanted, tags, strict=True):
        if name in modes:
            values[tag.rows] = closed_loop(
                tag.name, np.array(column.cells(), object)[tag.rows].tolist(), options.auto_modes, notes
            )
        if good is not None:
            values[~good] = np.nan
        if name in modes:
            continue
        bad = tag.rows[np.isnan(values[tag.rows])]
        if bad.size == tag.rows.size:
            cause = "is not a number" if role.quality is None else "is not a number, or fails --good-quality"
            raise column.error(bad[0], f"{cause}, and {tag.name} has no good value at all")
        if bad.size:
            notes.append(f"{tag.name} has empty or bad values ({bad.size}), first at {column.place(bad[0])}.")
    return tags


def _merge(tags: list[_Tag], series: list[tuple[Floats, Floats]], start: float, notes: list[str]) -> Record:
    # Seconds since 1970 carry rounding errors below a microsecond.
    axes = [np.round(times - start, 6) for times, _ in series]
    times = np.unique(np.concatenate(axes))
    if len(times) < 2:
        raise InputError("has fewer than two rows with different times; check --time")
    lasting = [axis for axis in axes if len(axis) > 1]
    if lasting and max(axis[0] for axis in lasting) > min(axis[-1] for axis in lasting) + times[-1] / 2:
        raise InputError("its tags cover periods far apart; check the export, --date-order and --time-unit")
    values = np.full((len(times), len(tags)), np.nan)
    for position, (axis, (_, own)) in enumerate(zip(axes, series, strict=True)):
        values[np.searchsorted(times, axis), position] = own
    return Record(times, values, [tag.name for tag in tags], [tag.unit for tag in tags], list(dict.fromkeys(notes)))
