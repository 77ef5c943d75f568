"""Reads loops from a spreadsheet: a row for each loop, and a column for each key."""

import logging
import re
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any

from gateway.errors import InputError
from gateway.records.numbers import proven_decimal, readings
from gateway.records.options import Decimal, ReadOptions
from gateway.records.source import Row, has_doubtful_encoding, is_workbook, read_rows

MOST_TITLE_ROWS = 50
MOST_ROWS = 100_000
TEXT_KEYS = {
    "name",
    "unit",
    "feeds",
    "connection",
    "description",
    "pv_unit",
    "op_unit",
    "node",
    "member",
    "write",
    "commit",
}
FLAGS = {"true": True, "false": False, "yes": True, "no": False}
DURATION = re.compile(r"(.*\d)\s*(ms|s|min|h|d)")
TOTAL = re.compile(r"(?i)(grand |sub)?totals?:?|sum(me)?:?|gesamt:?")
RANGE_END = re.compile(r"(.+_(?:limits|span|range))[_.](low|high)")


def read_loops(path: Path) -> list[tuple[int, str, dict[str, Any]]]:
    """Each loop's line, name and keys. Raises InputError and OSError."""
    (_, header), *rows = _rows_from_header(path)
    headings = [_heading(cell) for cell in header]
    if repeated := [each for each in headings if each and each[0] != "#" and headings.count(each) > 1]:
        raise InputError(f"has two columns named {repeated[0]}")
    cells = [(line, _by_heading(line, headings, row)) for line, row in rows if list(map(_heading, row)) != headings]
    numeric = [cell for _, row in cells for key, cell in row.items() if not _is_text(key)]
    mark = "point" if is_workbook(path) else proven_decimal(numeric)
    loops = []
    for line, row in cells:
        if not row or row.get("name", "").startswith("#"):
            continue
        try:
            if "name" not in row:
                raise ValueError("name is empty")
            if TOTAL.fullmatch(row["name"]):
                raise ValueError(f"{row['name']!r} looks like a row of totals; remove it, or start it with #")
            loops.append((line, row.pop("name"), _keys(row, mark)))
        except ValueError as error:
            raise InputError(f"line {line}: {error}") from error
    return loops


def _heading(cell: str) -> str:
    return re.sub(r"[\s_-]+", "_", cell.strip().casefold())


def _rows_from_header(path: Path) -> list[Row]:
    """The header shows the separator, where the rows cannot: node ids hold semicolons, and perhaps no cell a number."""
    widths: dict[tuple[str, int], int] = {}
    for delimiter in "," if is_workbook(path) else ",;\t|":
        # Under the wrong separator, quotes may not pair up.
        with suppress(InputError):
            top = islice(read_rows(path, (), ReadOptions(delimiter=delimiter), []), MOST_TITLE_ROWS)
            for start, (_, cells) in enumerate(top):
                if "name" in map(_heading, cells):
                    widths[delimiter, start] = len(cells)
                    break
    notes: list[str] = []
    delimiter, start = max(widths, key=widths.__getitem__, default=(",", 0))
    # A doubtful letter is not guessed at, so that a cell is refused if it holds one and is used.
    options = ReadOptions(delimiter=delimiter, encoding="ascii" if has_doubtful_encoding(path) else None)
    rows = list(islice(read_rows(path, (), options, notes), start, MOST_ROWS + 1))
    if not widths:
        raise InputError("has no header row with a column called name")
    if start + len(rows) > MOST_ROWS:
        raise InputError(f"has more than {MOST_ROWS:,} rows")
    for note in notes:
        advice = "Keep the loops on the longest sheet." if is_workbook(path) else "If that is wrong, save it as UTF-8."
        logging.getLogger(__name__).warning(f"{path}: {note.rpartition(';')[0]}. {advice}")
    return rows


def _by_heading(line: int, headings: list[str], row: list[str]) -> dict[str, str]:
    if row and row[0].lstrip().startswith("#") and not headings[0].startswith("#"):
        return {}
    cells = {}
    for column, cell in enumerate(each.strip().strip("\x1a\0") for each in row):
        heading = headings[column] if column < len(headings) else ""
        if not cell or heading.startswith("#"):
            continue
        if not heading:
            raise InputError(f"line {line}: {cell!r} is under no heading; a cell that holds the separator needs quotes")
        if "\ufffd" in cell:
            raise InputError(f"line {line}: the encoding of {cell!r} is not clear; save the file as CSV UTF-8, or xlsx")
        cells[heading] = cell
    return cells


def _is_text(heading: str) -> bool:
    return heading.rpartition(".")[2] in TEXT_KEYS


def _keys(row: dict[str, str], mark: Decimal | None) -> dict[str, Any]:
    values = {heading: _value(heading, cell, mark) for heading, cell in row.items()}
    keys: dict[str, Any] = {}
    for heading, value in values.items():
        end = RANGE_END.fullmatch(heading)
        *tables, key = (end[1] if end else heading).split(".")
        table = keys
        for part in tables:
            table = table.setdefault(part, {})
            if not isinstance(table, dict):
                raise ValueError(f"{heading} does not go with a value for {part}")
        if end:
            pair = [values.get(heading.removesuffix(end[2]) + side) for side in ("low", "high")]
            if None in pair or end[1] in values:
                raise ValueError(f"{end[1]} needs a value under each of {end[1]}_low and {end[1]}_high, and no other")
            table[key] = pair
        elif key in table:
            raise ValueError(f"{heading} does not go with the columns that begin with {heading}.")
        else:
            table[key] = value
    return keys


def _value(heading: str, cell: str, mark: Decimal | None) -> Any:
    if _is_text(heading) or (heading == "base" and cell.isdecimal()):
        return cell
    timed = DURATION.fullmatch(cell) if heading != "base" else None
    possible = readings(timed[1] if timed else cell)
    if not possible:
        return FLAGS.get(cell.casefold(), cell)
    if mark not in possible and len(set(possible.values())) > 1:
        raise ValueError(
            f"{heading}: {cell!r} may hold a decimal mark or a thousands separator; add a 0, or drop the separator"
        )
    number = possible[mark] if mark in possible else next(iter(possible.values()))
    if timed:
        return f"{number:.9f} {timed[2]}"
    return int(number) if number.is_integer() else number
