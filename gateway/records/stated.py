"""What a file says about its time axis outside the time column: the unit, and the time between rows."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

from gateway.records.durations import bare_number, duration_seconds, unit_in, unit_seconds
from gateway.records.naming import BRACKETED
from gateway.records.table import TIME_NAME, CellGrid, plain

_STEP = (
    r"(?:sampl(?:e|ing)|log(?:ging)?|record(?:ing)?)[ _]?(?:time|period|interval|rate|freq(?:uency)?)"
    r"|time[ _]?step|delta[ _]?t|interval|abtast(?:zeit|rate|intervall)|ts|dt"
)
_KEY_UNIT = r"(?:\s*[(\[]|_| in )(?P<unit>[^\W\d_]+)[)\]]?"
STEP_HEADING = re.compile(rf"(?i)(?:{_STEP})(?:{_KEY_UNIT})?")
STEP = re.compile(rf"(?i)\b(?:{_STEP})(?:{_KEY_UNIT})?[\s:=]+(?:t#)?(?P<number>\d+(?:[.,]\d+)?)\s?(?P<own>[^\W\d_]*)")
# It starts a phrase, because "dead time in min" says nothing of the rows.
UNIT = re.compile(
    r"(?i)(?:^|[#,;:.(\t]|\b(?:all|the|with|and|elapsed))\s*"
    r"(?:(?:time|x)(?:[ _-]?(?:axis|stamp|column|value))?s?[ _-]?(?:units?|base|(?:is |are )?in\b)"
    r"|units? of time|zeiteinheit|zeit in)[\s:=(\[]+(?:1 ?)?([^\W\d_]+)"
)


@dataclass(frozen=True)
class Stated:
    """Seconds in a unit of the time column, between rows, and in the unit in which that step was given."""

    unit: float | None = None
    step: float | None = None
    step_unit: float | None = None


def stated_timing(table: CellGrid, time: int | None) -> Stated:
    """Where each tag has its own time column, what stands above that column comes first."""
    lines = ["\t".join(cells[start:])[:500] for start in (time or 0, 0) for cells in table.preamble]
    above = [] if time is None else [cells[time] for cells in table.labels if time < len(cells)]
    units = [unit_in(cell) for cell in above if TIME_NAME.fullmatch(plain(BRACKETED.sub("", cell)))]
    units += [unit_seconds(cell.strip("()[]")) for cell in above]
    units += [unit_seconds(found[1]) for line in lines for found in UNIT.finditer(line)]
    return Stated(next(filter(None, units), None), *next(_steps(table, lines), ()))


def _steps(table: CellGrid, lines: list[str]) -> Iterator[tuple[float, float | None]]:
    # Beside a temperature T or T1, Ts is its setpoint and dT a difference.
    thermal = ("Ts", "TS", "dT", "DT") if any(re.fullmatch(r"T\d?", name) for name in table.names[1:]) else ()
    for index, name in enumerate(table.names):
        if STEP_HEADING.fullmatch(name) and name not in thermal and len(cells := set(table.cells(index))) == 1:
            lines = [*lines, f"{name} {cells.pop()} {'' if BRACKETED.search(name) else table.units[index]}"]
    for found in (found for line in lines for found in STEP.finditer(line)):
        number, unit = bare_number(found["number"]), (found["unit"] or found["own"]).lower()
        if number and unit in ("hz", "khz"):
            yield 1 / number / (1000 if unit == "khz" else 1), None
        elif number and (scale := duration_seconds(f"1 {unit}")):
            yield number * scale, scale
        elif number and not unit and not re.search("(?i)rate|freq", found[0]):
            yield number, None
