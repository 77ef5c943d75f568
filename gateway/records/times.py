"""Reads a time column as seconds, and puts each tag's rows in strictly rising order."""

import re
from dataclasses import replace

import numpy as np

from gateway.errors import InputError
from gateway.records.column import Column, Integers
from gateway.records.daylight import infer_zone, steady_times
from gateway.records.durations import bare_number, duration_seconds, unit_seconds
from gateway.records.numbers import parse_numbers
from gateway.records.options import Decimal, ReadOptions
from gateway.records.stamps import DAY, Stamps, parse_stamps, stamp_kind
from gateway.tuning.arrays import Floats

# Ticks a second in epoch times; 1e7 is Windows file time.
EPOCH_TICKS = {(5e8, 5e9): 1.0, (5e11, 5e12): 1e3, (5e14, 5e15): 1e6, (1e17, 7e17): 1e7, (7e17, 5e18): 1e9}
EXCEL_1970 = 25569


def read_times(
    column: Column, groups: list[Integers], usual: Decimal | None, options: ReadOptions, notes: list[str]
) -> tuple[Stamps, list[tuple[Integers, Floats]]]:
    """The first group's times as written; and for each group, the rows with a time, oldest first, and their seconds."""
    step = _sample_time(options.sample_time) if options.sample_time else None
    sample = column.text[:20_000].split("\n")
    if step and not column.text:
        stamps = Stamps(step * np.arange(len(column.lines), dtype=np.float64), scale=1.0)
    elif 2 * sum(stamp_kind(cell) is not None for cell in sample) > sum(map(bool, sample)):
        stamps = parse_stamps(column, options, notes)
    else:
        stamps = _from_numbers(column, usual, options, notes)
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


def _from_numbers(column: Column, usual: Decimal | None, options: ReadOptions, notes: list[str]) -> Stamps:
    values, unit = parse_numbers(column, options.decimal, usual)
    known = np.unique(values[np.isfinite(values)])
    if known.size < 2:
        raise column.error(0, "does not start a column of changing times; name the time column with --time")
    middle, step = np.median(known), np.median(np.diff(known))
    scale = unit_seconds(options.time_unit or unit) or unit_seconds(re.split(r"[\W_]+", column.name)[-1])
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
    if step < 0.0009 or (30_000 < middle < 70_000 and step < 0.045) or unit.lower() == "m":
        raise column.error(0, "may count days or another unit; give --time-unit ms, s, min, h or d")
    notes.append("The time column has no unit and was read as seconds; --time-unit sets another.")
    return Stamps(values, scale=1.0)


def rising(
    column: Column, rows: Integers, times: Floats, values: Floats, options: ReadOptions, notes: list[str]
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
    moments, first, counts = np.unique(times, return_index=True, return_counts=True)
    if options.repeats == "spread":
        if moments.size < 2:
            raise InputError(f"column {column.name}: every row has the same time; name the time column with --time")
        notes.append("Rows with the same time were spread evenly up to the next time.")
        return _spread(moments, first, counts), values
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


def _spread(moments: Floats, first: Integers, counts: Integers) -> Floats:
    gaps = np.diff(moments)
    width = np.minimum(np.append(gaps, np.inf), np.median(gaps))
    # The record starts and ends part of the way through a rounded interval.
    slots = counts.copy()
    slots[[0, -1]] = np.maximum(counts[[0, -1]], int(np.median(counts[1:-1] if len(counts) > 2 else counts.max())))
    position = np.arange(counts.sum()) - np.repeat(first, counts)
    position[: counts[0]] += slots[0] - counts[0]
    return np.repeat(moments, counts) + position * np.repeat(width / slots, counts)
