"""Reads chosen columns of a record onto one time axis."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from gateway.errors import InputError
from gateway.records.column import Column, Integers, distinct
from gateway.records.daylight import check_zone
from gateway.records.numbers import parse_numbers, proven_decimal
from gateway.records.options import Decimal, ReadOptions
from gateway.records.quality import good_rows
from gateway.records.roles import Roles, assign_roles
from gateway.records.source import is_workbook, read_rows
from gateway.records.table import CellGrid, match_name
from gateway.records.times import read_times, rising
from gateway.tuning.arrays import Floats

FROM_THE_FILE = ReadOptions()


@dataclass(frozen=True)
class Record:
    """`times` are seconds from the first row, strictly rising. `values` has NaN where there is no good sample."""

    times: Floats
    values: Floats
    names: list[str]
    units: list[str]
    notes: list[str]


@dataclass(frozen=True)
class _Tag:
    name: str
    unit: str
    rows: Integers
    values: Floats


def read_record(path: Path, columns: Sequence[str], time: str | None, options: ReadOptions = FROM_THE_FILE) -> Record:
    """A column is a name, a number from 1, or a tag in a file with one row for each tag and time."""
    try:
        if path.exists() and not path.is_file():
            raise InputError("is not an ordinary file")
        return _read(path, list(columns), time, options)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from error
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def _read(path: Path, wanted: list[str], time: str | None, options: ReadOptions) -> Record:
    if options.timezone:
        check_zone(options.timezone)
    notes: list[str] = []
    names = [*wanted, *filter(None, [time, options.tag_column, options.value_column])]
    table = CellGrid(read_rows(path, names, options, notes), names, notes)
    roles = assign_roles(table, wanted, time, options, notes)
    used = {at for each in roles for at in (*each.time, each.value, each.quality, each.tag, each.unit)}
    columns = table.gather(at for at in used if at is not None)
    usual = "point" if is_workbook(path) else _usual_decimal(table)
    tags: dict[int, _Tag] = {}
    for role in dict.fromkeys(roles):
        positions = [position for position, each in enumerate(roles) if each == role]
        found = _read_tags([wanted[position] for position in positions], role, columns, usual, options, notes)
        tags.update(zip(positions, found, strict=True))
    series = {}
    for indexes in dict.fromkeys(role.time for role in roles):
        column = _joined([columns[index] for index in indexes])
        positions = [position for position, role in enumerate(roles) if role.time == indexes]
        timed = read_times(column, [tags[position].rows for position in positions], usual, options, notes)
        for position, (rows, seconds) in zip(positions, timed, strict=True):
            series[position] = rising(column, rows, seconds, tags[position].values[rows], options, notes)
    order = range(len(wanted))
    return _merge([tags[at] for at in order], [series[at] for at in order], notes)


def _usual_decimal(table: CellGrid) -> Decimal | None:
    return proven_decimal({cell for row in table.sample for cell in row})


def _joined(parts: list[Column]) -> Column:
    if len(parts) == 1:
        return parts[0]
    pairs = zip(parts[0].cells(), parts[1].cells(), strict=True)
    return replace(parts[1], text="\n".join(f"{date} {clock}" if clock else "" for date, clock in pairs))


def _read_tags(
    wanted: list[str],
    role: Roles,
    columns: dict[int, Column],
    usual: Decimal | None,
    options: ReadOptions,
    notes: list[str],
) -> list[_Tag]:
    column = columns[role.value]
    values, unit = parse_numbers(column, options.decimal, usual)
    if role.quality is not None:
        values[~good_rows(columns[role.quality], options.good_quality, notes)] = np.nan
    if role.tag is None:
        tags = [_Tag(column.name, unit, np.arange(len(values)), values)] * len(wanted)
    else:
        known, tag_of = distinct(columns[role.tag].cells())
        tags = []
        for name in wanted:
            found = match_name(name, known)
            if len(found) != 1:
                raise InputError(f"has no single tag {name!r}; its tags are: {', '.join(known[:40])}")
            rows = np.flatnonzero(tag_of == found[0])
            own_unit = unit if role.unit is None else columns[role.unit].cells()[rows[0]]
            tags.append(_Tag(known[found[0]], own_unit, rows, values))
    for tag in tags:
        bad = tag.rows[np.isnan(values[tag.rows])]
        if bad.size == tag.rows.size:
            cause = "is not a number" if role.quality is None else "is not a number, or fails --good-quality"
            raise column.error(bad[0], f"{cause}, and {tag.name} has no good value at all")
        if bad.size:
            notes.append(f"{tag.name} has empty or bad values ({bad.size}), first at {column.place(bad[0])}.")
    return tags


def _merge(tags: list[_Tag], series: list[tuple[Floats, Floats]], notes: list[str]) -> Record:
    start = min(times[0] for times, _ in series)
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
