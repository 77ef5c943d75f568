"""Finds the moments that --from and --to name."""

from dataclasses import replace

import numpy as np

from gateway.errors import InputError
from gateway.records.column import Column
from gateway.records.durations import bare_number, duration_seconds
from gateway.records.options import ReadOptions
from gateway.records.stamps import DAY, Stamps, parse_stamps, stamp_kind
from gateway.tuning.arrays import Floats


def locate(option: str, text: str, stamps: Stamps, times: Floats, start: float, options: ReadOptions) -> float:
    """Seconds from `start`, the record's first time. `times` are `stamps` with clock changes and rounding taken out."""
    number, duration = bare_number(text), duration_seconds(text)
    if duration is not None:
        return duration
    if number is not None and stamps.scale is not None:
        moment = number * stamps.scale - stamps.offset
    elif stamp_kind(text):
        moment = _stamp(option, text.strip(), stamps, options)
    elif number is not None:
        return number
    else:
        raise InputError(f"{option} {text!r} is neither a time as the file writes it nor a duration such as '10 min'")
    written = stamps.seconds
    if stamps.wraps_at and np.nanmax(written) <= stamps.wraps_at:
        written = times
    row = np.argmax(written >= moment) if written.max() >= moment else -1
    return float(times[row] - (written[row] - moment) - start)


def _stamp(option: str, text: str, stamps: Stamps, options: ReadOptions) -> float:
    """On the scale of `stamps`. A clock without a date means the first time that the record's clock shows it."""
    first, last = stamps.seconds[0], stamps.seconds[-1]
    dated = stamp_kind(text) != "clock"
    if dated and stamps.wraps_at:
        raise InputError(f"{option} {text!r} has a date, but the record's times have none")
    in_minutes = stamps.wraps_at is not None and stamps.wraps_at < DAY
    like_file = replace(options, date_order=stamps.order or options.date_order, time_unit="s" if in_minutes else "min")
    try:
        typed = parse_stamps(Column(option, "", text, np.zeros(1, np.int64)), like_file, [])
    except InputError:
        typed = Stamps(np.array([np.nan]))
    moment = float(typed.seconds[0])
    if np.isnan(moment):
        raise InputError(f"{option} {text!r} is not a valid time; write it as the file does")
    if dated:
        return moment - stamps.offset if typed.local else moment + typed.offset * stamps.local
    if stamps.scale is not None and not stamps.local:
        return float(first + moment)
    period = stamps.wraps_at or DAY
    if moment >= period:
        return moment
    ahead = (moment - stamps.offset - first) % period
    length = last - first if last >= first else (last - first) % period
    # Outside the record, the nearer of the two days is meant.
    return float(first + ahead - period * (ahead - length > period - ahead))
