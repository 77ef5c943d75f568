"""Finds where the data starts, what the columns are called, and gathers the ones that are needed."""

import re
import unicodedata
from array import array
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice

import numpy as np

from gateway.errors import InputError
from gateway.records.column import Column
from gateway.records.naming import BRACKETED, FIELD, usual_name
from gateway.records.numbers import UNIT, is_number
from gateway.records.options import MAX_COLUMNS
from gateway.records.source import Row, is_value
from gateway.records.stamps import stamp_kind

SAMPLE_ROWS = 400
UNIT_CELL = re.compile(rf"(?i)[(\[].*[)\]]|{UNIT}|-|[CF]|units?|percent|pct|seconds?|secs|minutes?|hours?|hr|.*h:mm.*")
_TIME = r"time|timestamp|datetime|date|elapsed|epoch|zeit|zeitstempel|uhrzeit|datum|temps|tiempo|tijd|время|时间|時間"
TIME_NAME = re.compile(
    rf"(({_TIME})[ _/]?(stamp|time|string)?|t|secs?|seconds|minutes|hours)([ _.,/]+(in )?\w{{1,7}})?"
)
COMMENT = re.compile(r"#(?!N/A|NV|[A-Z/0]+[!?]|#*$)")


def plain(name: str) -> str:
    return "".join(unicodedata.normalize("NFKC", name).casefold().split())


def match_name(name: str, names: Sequence[str]) -> list[int]:
    """Where `name` stands: exactly, else ignoring case and spaces, else also a unit in brackets.

    Failing those, a name may end a path, as PV does in `MAIN.PV`, `Y(PV)` and `Archive/PV.Value`.
    """
    for form in (str.strip, plain, lambda text: plain(BRACKETED.sub("", text))):
        if found := [index for index, each in enumerate(names) if form(each) and form(each) == form(name)]:
            return found
    if not re.search(r"[^\W\d_]", name):
        return []
    ending = re.compile(rf"(?i)(?:^|[._:/\\(\]])\"?{re.escape(name.strip())}{FIELD}$")
    return [at for at, each in enumerate(names) if ending.search(each) or ending.search(BRACKETED.sub("", each))]


class CellGrid:
    """Holds the first rows; `gather` reads the rest, once."""

    def __init__(self, rows: Iterator[Row], wanted: Sequence[str], notes: list[str]) -> None:
        filled = (row for row in rows if any(map(str.strip, row[1])))
        head = [(line, [cell.strip() for cell in cells]) for line, cells in islice(filled, SAMPLE_ROWS)]
        if any(len(cells) > MAX_COLUMNS for _, cells in head):
            raise InputError(f"has more than the limit of {MAX_COLUMNS:,} columns; export fewer tags")
        start = _data_start([cells for _, cells in head])
        self.sample = [cells for _, cells in head[start:] if not COMMENT.match(cells[0])]
        self.width = Counter(map(len, self.sample)).most_common(1)[0][0]
        self.preamble = [cells for _, cells in head[:start]]
        self._notes = notes
        self._rows = chain(head[start:], rows)
        self.labels = [_uncomment(cells) for _, cells in head[:start] if len(cells) >= max(2, self.width - 1)]
        self.labels = [cells for cells in self.labels if _is_label_row(cells)]
        if not any(len(cells) >= self.width or _is_header(cells, wanted) for cells in self.labels):
            self.labels = []
        if start and not self.labels and _is_header(head[start - 1][1], wanted):
            self.labels = [head[start - 1][1]]
        unit_rows = [cells for cells in self.labels[1:] if _is_unit_row(cells)]
        header = max(
            reversed(self.labels),
            key=lambda cells: (
                sum(bool(match_name(name, cells)) for name in wanted if not name.isdigit()),
                sum(name in cells for name in wanted if not name.isdigit()),
                cells not in unit_rows,
                any(TIME_NAME.fullmatch(plain(BRACKETED.sub("", cell))) for cell in cells)
                or plain(cells[0]) in ("name", "tagname"),
                sum(map(bool, cells)),
            ),
            default=[],
        )
        self.width = max(self.width, len(header))
        self._most_cells = len(header) or self.width
        self.names = self._padded(header)
        units = self._padded(unit_rows[-1] if unit_rows and unit_rows[-1] is not header else [])
        self.units = [_unit(name, unit) for name, unit in zip(self.names, units, strict=False)]
        self.sample = [self._padded(cells) for cells in self.sample]
        if start > bool(header) + any(units):
            notes.append(
                f"The data starts at line {head[start][0]}; titles and rows with no time above it were skipped."
            )

    def _padded(self, cells: list[str]) -> list[str]:
        return cells + [""] * (self.width - len(cells))

    def cells(self, index: int) -> list[str]:
        return [row[index] for row in self.sample if row[index]]

    def name(self, index: int) -> str:
        return self.names[index] or str(index + 1)

    def find(self, name: str) -> int | None:
        found = match_name(name, self.names)
        if not found and name.strip().isdecimal():
            return int(name) - 1 if len(name) < 9 and 1 <= int(name) <= self.width else None
        for labels in reversed(self.labels):
            found = found or match_name(name, labels[: self.width])
        found = found or usual_name(name, self.names)
        if len(found) > 1:
            numbers = " and ".join(str(index + 1) for index in found)
            raise InputError(f"columns {numbers} are all called {name!r}; give the number of the one you mean")
        return found[0] if found else None

    def require(self, name: str) -> int:
        index = self.find(name)
        if index is None:
            listed = ", ".join(f"{number} {each}" for number, each in enumerate(self.names[:40], start=1))
            known = f"its columns are: {listed}" if any(self.names) else f"it has no header: give 1 to {self.width}"
            raise InputError(f"has no column {name!r}; {known}")
        return index

    def gather(self, indexes: Iterable[int]) -> dict[int, Column]:
        parts: dict[int, list[str]] = {index: [] for index in indexes}
        lines = array("q")
        rows = self._data_rows(lines)
        # Small batches stay in the processor's cache and keep the garbage collector quick.
        while batch := list(islice(rows, 256)):
            for index, texts in parts.items():
                texts.append("\n".join([cells[index].strip() for cells in batch]))
        numbers = np.asarray(lines, np.int64)
        return {at: Column(self.name(at), self.units[at], "\n".join(texts), numbers) for at, texts in parts.items()}

    def _data_rows(self, lines: "array[int]") -> Iterator[list[str]]:
        most, width, short = self._most_cells, self.width, 0
        for line, cells in self._rows:
            # Blanks and "#" sort before "$", which spares ordinary rows the slower tests.
            if not cells or (cells[0] < "$" and (COMMENT.match(cells[0]) or not any(map(str.strip, cells)))):
                continue
            if len(cells) > most and any(map(str.strip, cells[most:])):
                raise InputError(
                    f"line {line}: has {len(cells)} cells where {most} are expected: {cells[:12]}; "
                    "quote numbers that hold a comma, name every column, or give --delimiter"
                )
            if len(cells) < width:
                if len(cells) == 1 and not is_value(cells[0]):
                    continue  # a closing line, such as EOF
                short, cells = short or line, self._padded(cells)
            lines.append(line)
            yield cells
        if short:
            self._notes.append(f"Short rows were taken to lack their last cells, first at line {short}.")


def _data_start(rows: list[list[str]]) -> int:
    """The first row with a value where the later rows have their time, and no header just below it."""
    if not rows:
        raise InputError("is empty")
    values = [[is_value(cell) for cell in cells] for cells in rows]
    body = [cells for cells, flags in zip(rows, values, strict=True) if any(flags) and len(cells) > 1]
    body = body[len(body) // 2 :]
    for test in (stamp_kind, is_number):
        counts = Counter(index for cells in body for index, cell in enumerate(cells) if test(cell))
        if anchors := [index for index, count in counts.items() if 2 * count > len(body)]:
            anchor = min(anchors)
            break
    else:
        raise InputError("has no data rows with a time and a number; if it has, give --delimiter or --encoding")
    comments = [bool(COMMENT.match(cells[0])) for cells in rows]
    wordy = [
        len(cells) > anchor and sum(map(bool, cells)) > 1 and not any(flags) and not comment
        for cells, flags, comment in zip(rows, values, comments, strict=True)
    ]
    starts = [
        at for at, cells in enumerate(rows) if len(cells) > max(anchor, 1) and test(cells[anchor]) and not comments[at]
    ]
    if not starts:
        raise InputError("has only comment rows")
    headed = any(wordy[: starts[0]]) and all(
        values[starts[0]][index] for index in anchors if index < len(rows[starts[0]])
    )
    # Lines that give the export's start and stop hold times too, but fewer cells than the data.
    full = sum(map(bool, rows[starts[0]])) >= min(sum(map(bool, cells)) for cells in body)
    if headed and full and starts[1:2] == [starts[0] + 1]:
        return starts[0]
    return next((at for at in starts if not any(wordy[at : at + 10])), starts[0])


def _uncomment(cells: list[str]) -> list[str]:
    return [cells[0].removeprefix("#").strip() or cells[0], *cells[1:]]


def _is_label_row(cells: list[str]) -> bool:
    """Tags may be named by numbers, but then a time heading tells the row from data with a bad time."""
    mostly_values = 2 * sum(map(is_value, cells)) > sum(map(bool, cells))
    return any(cells) and (not mostly_values or any(TIME_NAME.match(plain(cell)) for cell in cells))


def _is_header(cells: list[str], wanted: Sequence[str]) -> bool:
    """A header that is narrower than the data shows that the data's cells were split wrongly."""
    named = any(match_name(name, cells) for name in wanted) or any(TIME_NAME.fullmatch(plain(cell)) for cell in cells)
    return named and len(cells) > 1 and not any(map(is_value, cells))


def _is_unit_row(cells: list[str]) -> bool:
    return 2 * sum(bool(UNIT_CELL.fullmatch(cell)) for cell in cells) >= sum(map(bool, cells))


def _unit(name: str, stated: str) -> str:
    found = BRACKETED.search(stated) or (None if stated else BRACKETED.search(name))
    return found[1].strip() if found else stated
