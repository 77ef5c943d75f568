"""Numbers with a decimal point or comma, thousands separators, and perhaps a unit."""

import re
import unicodedata
from collections.abc import Iterable
from dataclasses import replace
from itertools import compress

import numpy as np

from gateway.records.column import Column
from gateway.records.options import Decimal
from gateway.tuning.arrays import Floats

UNIT = (
    r"%|°\s?[CF]|deg\s?[CF]|K|m?bar[ag]?|[kM]?Pa|psi[ag]?|m?[AV]|[kM]?W|rpm|ppm|[cm]?m|ms|s|sec|min|h|\w{1,3}/\w{1,3}"
)
_FORM = r"[-+]?(?:(?:\d+|(?!0)\d{{1,3}}(?:[{group} '’]\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?"
FORMS: dict[Decimal, re.Pattern[str]] = {
    "point": re.compile(_FORM.format(mark=".", group=",")),
    "comma": re.compile(_FORM.format(mark=",", group=".")),
}
TRAILING_UNIT = re.compile(rf"(?m)(?<=\d) ?((?!\d)(?:{UNIT}))$")
NO_DATA_CODES = (-9999.0, -99999.0, -999999.0)
LARGEST = 1e30  # historians write the largest float for "no value"


def is_number(cell: str) -> bool:
    return bool(_marks(TRAILING_UNIT.sub("", _plain(cell.strip()))))


def proven_decimal(cells: Iterable[str]) -> Decimal | None:
    """The decimal mark, if some cells can be read in one way only and they agree."""
    proven = {marks[0] for cell in cells if len(marks := _marks(cell.strip())) == 1}
    return proven.pop() if len(proven) == 1 else None


def readings(cell: str) -> dict[Decimal, float]:
    """The value of a bare number under each decimal mark that fits it."""
    text = _plain(cell.strip())
    return {mark: float(_with_point(text, mark)) for mark in _marks(text)}


def parse_numbers(column: Column, stated: Decimal | None, usual: Decimal | None) -> tuple[Floats, str]:
    """The values, NaN where a cell is no number, and the unit. `usual` is what the rest of the file suggests."""
    column = _without_unit(replace(column, text=_plain(column.text)))
    shapes, shape_of = column.shapes()
    marks = [_marks(shape.replace("0", "1")) for shape in shapes]
    mark = stated or _decimal(column, marks, [*map(int, np.unique(shape_of, return_index=True)[1])], usual)
    for position, each in enumerate(marks):
        if each and mark not in each:
            row = np.argmax(shape_of == position)
            raise column.error(row, f"does not fit the decimal {mark} used elsewhere; correct it or --decimal")
    text = _with_point(column.text, mark)
    good = np.array([bool(each) for each in marks])[shape_of]
    values = np.full(len(good), np.nan)
    values[good] = np.fromiter(map(float, compress(text.split("\n"), good.tolist())), float)
    values[np.abs(values) > LARGEST] = np.nan
    coded = np.isin(values, NO_DATA_CODES)
    if not (values[~coded] < -5000).any():
        values[coded] = np.nan
    return values, column.unit


def _with_point(text: str, mark: Decimal) -> str:
    text = text.replace(" ", "").replace("'", "").replace("’", "")
    return text.replace(",", "") if mark == "point" else text.replace(".", "").replace(",", ".")


def _plain(text: str) -> str:
    return text if text.isascii() else unicodedata.normalize("NFKC", text).replace("−", "-")


def _marks(cell: str) -> list[Decimal]:
    return [mark for mark, form in FORMS.items() if form.fullmatch(cell)]


def _without_unit(column: Column) -> Column:
    units = TRAILING_UNIT.findall(column.text[:5000])
    if not units or 2 * column.text.count(units[0] + "\n") < len(column.lines):
        return column
    text = (column.text + "\n").replace(f" {units[0]}\n", "\n").replace(f"{units[0]}\n", "\n")
    return replace(column, text=text[:-1], unit=units[0])


def _decimal(column: Column, marks: list[list[Decimal]], first_rows: list[int], usual: Decimal | None) -> Decimal:
    proven = [each[0] for each in marks if len(each) == 1]
    if proven:
        return usual if usual in proven else proven[0]
    if small := re.search(r"\n[-+]?0([.,])\d", "\n" + column.text):
        return "point" if small[1] == "." else "comma"
    if usual is None:
        cells = column.cells()
        for row, each in zip(first_rows, marks, strict=True):
            if each and re.search("[.,]", cells[row]):
                cause = "may hold a decimal mark or a thousands separator; give --decimal point or --decimal comma"
                raise column.error(row, cause)
    return usual or "point"
