"""Reads a time column as seconds, and puts each tag's rows in strictly rising order."""

from dataclasses import replace

import numpy as np

from gateway.errors import InputError
from gateway.records.column import Column, Integers
from gateway.records.daylight import infer_zone, steady_times
from gateway.records.durations import bare_number, duration_seconds, unit_in, unit_seconds
from gateway.records.numbers import parse_numbers
from gateway.records.options import Decimal, ReadOptions
from gateway.records.rounding import spread
from gateway.records.stamps import DAY, HOUR, Stamps, parse_stamps, stamp_kind
from gateway.records.stated import Stated
from gateway.tuning.arrays import Floats

# Ticks a second in epoch times; 1e7 is Windows file time.
EPOCH_TICKS = {(5e8, 5e9): 1.0, (5e11, 5e12): 1e3, (5e14, 5e15): 1e6, (1e17, 7e17): 1e7, (7e17, 5e18): 1e9}
EXCEL_1970 = 25569


def read_times(
    column: Column,
    groups: list[Integers],
    stated: Stated,
    usual: Decimal | None,
    options: ReadOptions,
    notes: list[str],
) -> tuple[Stamps, list[tuple[Integers, Floats]]]:
    """The first group's times as written; and for each group, the rows with a time, oldest first, and their seconds."""
    step = _sample_time(options.sample_time) if options.sample_time else None
    sample = column.text[:20_000].split("\n")
    if not column.text and not step and stated.step:
        step = stated.step
        notes.append(f"The file has no time column; its sample time of {step:g} s was used.")
    if step and not column.text:
        stamps = Stamps(step * np.arange(len(column.lines), dtype=np.float64), scale=1.0)
    elif 2 * sum(stamp_kind(cell) is not None for cell in sample) > sum(map(bool, sample)):
        stamps = parse_stamps(column, options, notes)
    else:
        stamps = _from_numbers(column, stated, usual, options, notes)
    seconds = stamps.seconds
    untimed = np.isnan(seconds)
    if untimed.any():
        unread = np.flatnonzero(untimed & np.fromiter(map(bool, column.cells()), bool))
        if unread.size > max(20, 0.1 * len(seconds)) or untimed.all():
            raise column.error(unread[0] if unread.size else 0, "is not a time; name the time column with --time")
        notes.append(f"Rows with no time were skipped ({untimed.sum()}), first at {column.place(untimed.argmax())}.")
    series = []
    for group in groups:
        rows = group[~untimed[group]]
        if not rows.size:
            raise column.error(group[0], "is not a time, and no other row of this tag has one")
        if np.sign(np.diff(seconds[rows])).sum() < 0:
            rows = rows[::-1]
            notes.append("The rows are newest first and were reversed.")
        series.append(rows)
    start = seconds[series[0][0]]
    if step:
        times = [start + step * np.arange(len(rows)) for rows in series]
    elif stamps.local:
        zone = options.timezone or infer_zone(column, seconds, series, notes)
        times = [steady_times(column, seconds, rows, zone) for rows in series]
    elif stamps.wraps_at and np.nanmax(seconds) <= stamps.wraps_at:
        times = [_unwrap(seconds[rows], start, stamps.wraps_at) for rows in series]
    else:
        times = [seconds[rows] for rows in series]
    return replace(stamps, seconds=seconds[series[0]]), list(zip(series, times, strict=True))


def _sample_time(text: str) -> float:
    step = bare_number(text) or duration_seconds(text)
    if step is None or not 1e-6 <= step <= 366 * DAY:
        raise InputError(f"--sample-time {text!r} must be a time above zero, such as 0.5, '100 ms' or '1 min'")
    return step


def _unwrap(clock: Floats, start: float, period: float) -> Floats:
    """A clock without a date starts again at midnight."""
    turns = np.cumsum(np.diff(clock, prepend=clock[0]) < -0.75 * period) + round((start - clock[0]) / period)
    return clock + period * turns


def _from_numbers(
    column: Column, stated: Stated, usual: Decimal | None, options: ReadOptions, notes: list[str]
) -> Stamps:
    values, unit = parse_numbers(column, options.decimal, usual)
    known = np.unique(values[np.isfinite(values)])
    if known.size < 2:
        raise column.error(0, "does not start a column of changing times; name the time column with --time")
    middle, step = np.median(known), np.median(np.diff(known))
    scale = unit_seconds(options.time_unit or unit) or duration_seconds(unit) or unit_in(column.name) or stated.unit
    if column.name == "Time_ms" and 3e10 < middle < 7e10 and not options.time_unit:
        notes.append("Time_ms was read as WinCC writes it, in millionths of a day; --time-unit sets another unit.")
        seconds = np.round((values / 1e6 - EXCEL_1970) * DAY, 3)
        return Stamps(seconds, local=True, offset=EXCEL_1970 * DAY, scale=DAY / 1e6)
    if 30_000 < middle < 70_000 and (scale == DAY or (scale is None and step < 0.002)):
        notes.append("Times were read as Excel serial dates; --time-unit sets another unit.")
        return Stamps(np.round((values - EXCEL_1970) * DAY, 3), local=True, offset=EXCEL_1970 * DAY, scale=DAY)
    if scale is not None:
        return Stamps(values * scale, scale=scale)
    for (low, high), ticks in EPOCH_TICKS.items():
        if low <= middle < high:
            notes.append(f"Times were read as epoch times in units of {1 / ticks:g} s; --time-unit sets another.")
            return Stamps(values / ticks, scale=1 / ticks)
    if options.sample_time:
        return Stamps(values, scale=1.0)
    if scale := _scale_from_step(float(step), stated):
        notes.append(f"The file's sample time is {stated.step:g} s, so one in the time column is {scale:g} s.")
        return Stamps(values * scale, scale=scale)
    if stated.step:
        notes.append(
            f"The file gives a sample time of {stated.step:g} s but its times step by {step:g}; see --sample-time."
        )
    if step < 0.0009 or (30_000 < middle < 70_000 and step < 0.045) or unit.lower() == "m":
        raise column.error(0, "may count days or another unit; give --time-unit ms, s, min, h or d")
    notes.append("The time column has no unit and was read as seconds; --time-unit sets another.")
    return Stamps(values, scale=1.0)


def _scale_from_step(step: float, stated: Stated) -> float | None:
    """The unit in which the column steps by the stated sample time. A column that steps by one may count the rows."""
    if stated.step is None:
        return None
    fitting = [
        scale for scale in (1.0, 1e-3, 1e-6, 1e-7, 1e-9, 60.0, HOUR) if abs(step * scale / stated.step - 1) < 0.05
    ]
    return next(iter(fitting), stated.step if step == 1 else None) or _thinned(step, stated.step, stated.step_unit)


def _thinned(step: float, stated: float, unit: float | None) -> float | None:
    """An export may keep only every nth sample."""
    return (
        unit if unit and abs(step * unit / stated - round(step * unit / stated)) < 0.01 < step * unit / stated else None
    )


def rising(
    column: Column,
    rows: Integers,
    times: Floats,
    values: Floats,
    stated: Stated,
    options: ReadOptions,
    notes: list[str],
) -> tuple[Floats, Floats]:
    """One tag's times, strictly rising, with its values."""
    steps = np.diff(times)
    if (steps < 0).any():
        _check_order(column, rows, times, values, options)
        notes.append(f"Rows out of order were sorted, first at line {column.lines[rows[np.argmax(steps < 0) + 1]]}.")
        order = np.argsort(times, kind="stable")
        rows, times, values = rows[order], times[order], values[order]
    repeated = np.diff(times) == 0
    if not repeated.any():
        return times, values
    moments, first = np.unique(times, return_index=True)
    if options.repeats == "spread":
        if moments.size < 2:
            raise InputError(f"column {column.name}: every row has the same time; name the time column with --time")
        notes.append("Rows with the same time were spread evenly up to the next time; see --repeats.")
        return spread(times, stated.step), values
    clashes = np.flatnonzero(repeated & (np.abs(np.diff(values)) > 0))
    if options.repeats is None and clashes.size > min(30, max(2, len(times) / 20)):
        raise column.error(
            rows[clashes[0] + 1],
            f"repeats a time with another value, as {clashes.size} rows do; give --repeats spread if the times were "
            "rounded, --repeats last to keep the last, or --tag-column if the rows belong to different tags",
        )
    notes.append(
        f"Of rows with the same time the last was kept, first at line {column.lines[rows[repeated.argmax()]]}."
    )
    last_good = np.maximum.reduceat(np.where(np.isfinite(values), np.arange(len(values)), 0), first)
    return moments, values[np.maximum(last_good, first)]


def _check_order(column: Column, rows: Integers, times: Floats, values: Floats, options: ReadOptions) -> None:
    """Swapped neighbours and overlapping exports are harmless. A clock that was set back is not."""
    _, first, same = np.unique(times, return_index=True, return_inverse=True)
    copied = (first[same] < np.arange(len(times))) & np.isclose(values, values[first[same]], 0, 0, equal_nan=True)
    late = (np.maximum.accumulate(times) - times > 3 * np.median(np.abs(np.diff(times)))) & ~copied
    if late.any() and not options.sort:
        raise column.error(
            rows[late.argmax()],
            "goes back in time; give --timezone for a daylight-saving change, --sort if the rows are only out of "
            "order, or split the file if it holds several runs",
        )
