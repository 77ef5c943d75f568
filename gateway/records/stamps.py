"""Dates and clock times. Each spelling is studied once, then its digits are read from all its rows together."""

import re
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Literal

import numpy as np

from gateway.records.column import DIGITS_TO_ZERO, Column, Integers, Mask
from gateway.records.options import DateOrder, ReadOptions
from gateway.tuning.arrays import Floats

HOUR, DAY = 3600, 86400
Kind = Literal["date", "clock", "both"]
Span = tuple[int, int]
# English, German, French, Spanish, Italian, Dutch and Portuguese, by their first letters.
MONTHS = (
    "jan|ene|gen", "fe[bv]|fév", "mar|mär|mrz|mrt|maa", "a[pvb]r", "ma[yig]|mei", "jun|juin|giu",
    "jul|juil|lug", "aug|ao[uû]|ago", "se[pt]", "o[ckut]t", "nov", "d[eéi][cz]",
)  # fmt: skip
ZONE_HOURS = {
    "z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "mez": 1, "cest": 2, "mesz": 2, "eet": 2,
    "eest": 3, "ist": 5.5, "jst": 9, "aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13,
    "est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7,
}  # fmt: skip
_ZONE = (
    r"(?:[.,:;](?P<fraction>0+))?\s*(?:(?P<half>[ap])\.?\s?m\b\.?)?\s*"
    rf"(?P<zone>(?:{'|'.join(ZONE_HOURS)})\b)?\s*(?:(?P<sign>[-+])(?P<zone_hour>00?):?(?P<zone_minute>00)?(?![-/.0]))?"
)
CLOCKS = (
    re.compile(r"(?P<hour>0{1,6}):(?P<minute>00?)(?::(?P<second>00?))?" + _ZONE),
    re.compile(r"(?<=0[ t_])(?P<hour>00?)[-.](?P<minute>00)[-.](?P<second>00)" + _ZONE + "$"),
    re.compile(r"(?:(?<=^0{8})|(?<=^0{8}[ t_-]))(?P<hour>00)(?P<minute>00)(?P<second>00)" + _ZONE + "$"),
)
FILLER = re.compile(r"t|l?dt|dtl|at|de|st|nd|rd|th|[年月日년월일]|(mon|tue|wed|thu|fri|sat|sun)\w*")


@dataclass(frozen=True)
class Spelling:
    """Where the digits stand. `date` holds two numbers if the month is a word, and otherwise three."""

    clock: re.Match[str] | None
    date: list[Span] = field(default_factory=list)
    month: int | None = None


@dataclass(frozen=True)
class Stamps:
    """Seconds, NaN where a cell is no time. Local date-times count from 1970 on the wall clock.

    The last three fields say how the first row was written, so that a typed time can be read alike: the seconds that
    were taken off it, the seconds in a unit if it was a number, and the order of its date.
    """

    seconds: Floats
    local: bool = False
    wraps_at: float | None = None
    offset: float = 0.0
    scale: float | None = None
    order: DateOrder | None = None


def stamp_kind(cell: str) -> Kind | None:
    cell = cell.strip()
    if re.fullmatch(r"[\d.,]+", cell) and not re.fullmatch(r"(19|20)\d{12}(\.\d+)?|\d+\.\d\d?\.\d+", cell):
        return None
    spelling = _spelling(cell.translate(DIGITS_TO_ZERO))
    if spelling is None:
        return None
    return "clock" if not spelling.date else "both" if spelling.clock else "date"


@lru_cache(maxsize=4096)
def _spelling(shape: str) -> Spelling | None:
    if len(shape) > 80 or len(shape.lower()) != len(shape):
        return None
    shape = shape.lower()
    clock = next(filter(None, (pattern.search(shape) for pattern in CLOCKS)), None)
    rest = shape[: clock.start()] + " " * len(clock[0]) + shape[clock.end() :] if clock else shape
    words = [word for word in re.findall(r"[^\W\d_]+", rest) if not FILLER.fullmatch(word)]
    months = [number for word in words for number, start in enumerate(MONTHS, start=1) if re.match(start, word)]
    date = [found.span() for found in re.finditer("0+", rest)]
    if clock and not rest.strip(" '"):
        return Spelling(clock)
    if clock and [end - start for start, end in date] == [8]:
        date = [(date[0][0] + start, date[0][0] + end) for start, end in ((0, 4), (4, 6), (6, 8))]
    widths = sorted(end - start for start, end in date)
    if len(words) == len(months) <= 1 and len(date) + len(months) == 3 and widths[-1] in (2, 4) and widths[-2] <= 2:
        return Spelling(clock, date, months[0] if months else None)
    return None


def parse_stamps(column: Column, options: ReadOptions, notes: list[str]) -> Stamps:
    shapes, shape_of = column.shapes()
    spellings = {position: found for position, shape in enumerate(shapes) if (found := _spelling(shape))}
    dated = any(each.date for each in spellings.values())
    digits = _Digits(column)
    clock, dates = np.full(len(shape_of), np.nan), np.zeros((3, len(shape_of)), np.int64)
    zoned, open_order = np.zeros((2, len(shape_of)), bool)
    in_minutes = not dated and _counts_minutes(column, list(spellings.values()), options)
    for position, spelling in spellings.items():
        rows = np.flatnonzero(shape_of == position)
        if dated and not spelling.date:
            raise column.error(rows[0], "has no date, though other rows have; export them all in one format")
        clock[rows] = _clock_seconds(spelling.clock, digits, rows, in_minutes) if spelling.clock else 0
        zoned[rows] = bool(spelling.clock and (spelling.clock["zone"] or spelling.clock["sign"]))
        if spelling.date:
            parts = [digits.read(span, rows) for span in spelling.date]
            year_first = spelling.date[0][1] - spelling.date[0][0] == 4
            if spelling.month:
                parts.insert(1, np.full(len(rows), spelling.month))
                year_first |= options.date_order == "ymd" and spelling.date[1][1] - spelling.date[1][0] < 4
            open_order[rows] = not (year_first or spelling.month)
            dates[:, rows] = parts[::-1] if year_first else parts
    first = np.isfinite(clock).argmax(keepdims=True)
    leading = spellings.get(shape_of[first[0]])
    offset = float(_utc_offset(leading.clock, digits, first)[0]) if leading and leading.clock else 0.0
    if not dated:
        return Stamps(clock, wraps_at=HOUR if in_minutes else DAY, offset=offset)
    bare = np.isfinite(clock) & ~zoned
    if zoned.any() and bare.any():
        raise column.error(bare.argmax(), "has no UTC offset, though other rows have; export them all in one format")
    order, seconds = _add_dates(column, clock, dates, open_order, options, notes)
    return Stamps(seconds, local=not zoned.any(), offset=offset, order=order if open_order.any() else None)


class _Digits:
    def __init__(self, column: Column) -> None:
        self._codes = np.frombuffer(f"\n{column.text}".encode("ascii", "replace"), np.uint8)
        self._starts = np.flatnonzero(self._codes == ord("\n")) + 1

    def read(self, span: Span, rows: Integers) -> Integers:
        starts, number = self._starts[rows], np.zeros(len(rows), np.int64)
        for offset in range(*span):
            number = 10 * number + (self._codes[starts + offset] - ord("0"))
        return number


def _counts_minutes(column: Column, spellings: list[Spelling], options: ReadOptions) -> bool:
    """Whether 12:34 is minutes and seconds."""
    clocks = [each.clock for each in spellings if each.clock]
    if all(clock["second"] or clock["half"] for clock in clocks):
        return False
    heading = f"{column.name} {column.unit}".lower()
    if options.time_unit in ("s", "min"):
        return options.time_unit == "s"
    if "m:s" in heading or any(clock["fraction"] or clock["second"] for clock in clocks):
        return True
    if "h:m" in heading:
        return False
    raise column.error(0, "may be hours:minutes or minutes:seconds; give --time-unit min or s for its last part")


def _clock_seconds(clock: re.Match[str], digits: _Digits, rows: Integers, in_minutes: bool) -> Floats:
    hour, minute, second = (digits.read(clock.span(name), rows) for name in ("hour", "minute", "second"))
    places = min(len(clock["fraction"] or ""), 9)
    fraction = digits.read((clock.start("fraction"), clock.start("fraction") + places), rows) / 10**places
    valid = (minute < 60) & (second <= 60)
    if in_minutes and not clock["second"]:
        return np.where(valid, 60 * hour + minute + fraction, np.nan)
    if clock["half"]:
        hour = hour % 12 + 12 * (clock["half"] == "p")
    return np.where(valid, HOUR * hour + 60 * minute + second + fraction - _utc_offset(clock, digits, rows), np.nan)


def _utc_offset(clock: re.Match[str], digits: _Digits, rows: Integers) -> Floats:
    hours, minutes = (digits.read(clock.span(name), rows) for name in ("zone_hour", "zone_minute"))
    sign = -1.0 if clock["sign"] == "-" else 1.0
    return np.asarray(HOUR * ZONE_HOURS.get(clock["zone"], 0) + sign * (HOUR * hours + 60 * minutes), float)


def _add_dates(
    column: Column, clock: Floats, dates: Integers, open_order: Mask, options: ReadOptions, notes: list[str]
) -> tuple[DateOrder, Floats]:
    timed = np.isfinite(clock)
    orders: list[DateOrder] = ["dmy", "mdy"] if open_order.any() else ["dmy"]
    if options.date_order:
        orders = [options.date_order]
    elif open_order.any() and dates[2, open_order].max() < 100:
        orders.append("ymd")
    readings = {order: clock + DAY * _days(dates, open_order, order) for order in orders}
    valid = {order: each for order, each in readings.items() if np.isfinite(each[timed]).all()}
    if not valid:
        row = max(np.argmax(timed & np.isnan(each)) for each in readings.values())
        raise column.error(row, f"is not a date in the order {' or '.join(orders)}; correct it or --date-order")
    order, first = next(iter(valid.items()))
    if all(np.unique(np.round(each - first)[timed]).size <= 1 for each in valid.values()):
        return order, first
    unbroken = [order for order, each in valid.items() if np.diff(np.sort(each[timed])).max() < DAY]
    if len(unbroken) != 1:
        raise column.error(open_order.argmax(), f"can be read in several ways; give --date-order {' or '.join(valid)}")
    notes.append(f"Dates were read as {unbroken[0]}, the only order that leaves no gap; --date-order sets another.")
    return unbroken[0], valid[unbroken[0]]


def _days(dates: Integers, open_order: Mask, order: DateOrder) -> Floats:
    """Days since 1970, NaN for a date that does not exist. Rows whose order is not open hold day, month, year."""
    day, month, year = (np.where(open_order, dates[order.index(part)], dates[i]) for i, part in enumerate("dmy"))
    year = np.where(year < 100, 1970 + (year - 70) % 100, year)
    months = (12 * (year - 1970) + month - 1).astype("datetime64[M]")
    days = months.astype("datetime64[D]") + (day - 1).astype("timedelta64[D]")
    exists = (month >= 1) & (month <= 12) & (days.astype("datetime64[M]") == months)
    return np.where(exists, days.astype(np.int64), np.nan)
