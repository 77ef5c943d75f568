"""The health of the loops in a record, or in a folder of records."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
from scipy.stats import median_abs_deviation

from gateway.errors import InputError
from gateway.records.loops import find_loop, find_loops
from gateway.records.naming import LoopColumns
from gateway.records.options import ReadOptions
from gateway.records.reading import FROM_THE_FILE, Record, errors_of, read_record
from gateway.tuning.arrays import Floats
from gateway.tuning.health.assessment import FAILURE_CODES, Health
from gateway.tuning.health.unconfigured import PERCENT, assess_unconfigured
from gateway.tuning.recorded.runs import Mask
from gateway.tuning.recorded.signals import Storage

RECORD_KINDS = (".csv", ".tsv", ".txt", ".dat", ".xlsx")
MOST_SAMPLES = 2_000_000
OUTAGE_GAPS = 10
"""A gap this many times a signal's longer usual ones is an outage, not compression."""
DROPOUT_DEVIATIONS = 15


@dataclass(frozen=True)
class EvenSignals:
    """`step` seconds apart, with NaN where there is no good value. `auto` is None without a mode."""

    step: float
    sp: Floats
    pv: Floats
    op: Floats
    auto: Floats | None
    notes: list[str]


@dataclass(frozen=True)
class JudgedLoop:
    name: str
    file: Path
    columns: LoopColumns
    health: Health
    hold: float
    """In seconds, as taken from the record."""
    notes: list[str]


@dataclass(frozen=True)
class Survey:
    loops: list[JudgedLoop]
    """Worst first; at least one."""
    skipped: list[str]
    """Why each file or loop that is left out could not be read."""


@dataclass(frozen=True)
class LoopReader:
    """What the user said about the records. Its methods raise InputError."""

    given: dict[str, str | None] = field(default_factory=dict)
    """The columns of `pv`, `op`, `sp` and `mode`."""
    time: str | None = None
    options: ReadOptions = FROM_THE_FILE

    def loops(self, path: Path) -> list[LoopColumns]:
        """The loop that the given columns belong to, or else all."""
        every = [] if any(self.given.values()) else find_loops(path, self.options)
        return every if len(every) > 1 else [find_loop(path, self.options, **self.given)]

    def signals(self, path: Path, columns: LoopColumns) -> EvenSignals:
        if columns.sp is None:
            raise InputError(f"{path}: no setpoint was found for {columns.pv}; name its column with --sp")
        wanted = [columns.pv, columns.op, columns.sp]
        record = read_record(path, wanted, self.time, self.options, list(filter(None, [columns.mode])))
        with errors_of(path):
            if len(set(wanted)) < len(wanted):
                raise InputError("--pv, --op and --sp must be different columns")
            return _evenly(record, columns)


def survey(path: Path, reader: LoopReader) -> Survey:
    """Of a file or a folder. Raises InputError if no loop can be read."""
    loops, skipped = [], []

    @contextmanager
    def skipping() -> Iterator[None]:
        try:
            yield
        except InputError as error:
            skipped.append(str(error))

    for file in records_in(path) if path.is_dir() else [path]:
        with skipping():
            every = reader.loops(file)
            for columns in every:
                place = str(file.relative_to(path)) if file != path else ""
                name = f"{place} {columns.name}".strip() if len(every) > 1 else place or columns.name or file.name
                # A file's name need not be valid text.
                name = name.encode(errors="replace").decode()
                with skipping():
                    own = reader.signals(file, columns)
                    health, hold = assess_unconfigured(own.sp, own.pv, own.op, own.auto, step=own.step)
                    loops.append(JudgedLoop(name, file, columns, health, hold, own.notes))
    if not loops:
        raise InputError("\n".join(skipped) or f"{path}: holds no file that ends in {', '.join(RECORD_KINDS)}")
    return Survey(sorted(loops, key=lambda loop: -loop.health.severity), skipped)


def records_in(folder: Path) -> Iterator[Path]:
    """Also those in its subfolders, but nothing hidden."""
    for path in sorted(folder.rglob("*")):
        hidden = any(part.startswith((".", "~$")) for part in path.relative_to(folder).parts)
        if path.suffix.lower() in RECORD_KINDS and not hidden and not path.is_dir():
            yield path


def _evenly(record: Record, columns: LoopColumns) -> EvenSignals:
    record = _without_dropouts(record)
    stamps, _ = _samples(record, 0)
    if len(stamps) < 2:
        raise InputError(f"{record.names[0]} has fewer than two good values")
    step = max(float(np.median(np.diff(stamps))), (stamps[-1] - stamps[0]) / MOST_SAMPLES)
    times = stamps[0] + step * np.arange(round((stamps[-1] - stamps[0]) / step) + 1)
    pv, op = (_on_grid(record, column, times, held=False) for column in (0, 1))
    auto = _on_grid(record, 3, times, held=True) if columns.mode else None
    pv[_in_outage(stamps, times, step)] = np.nan
    lost = _output_lost(record, times, step) & np.isfinite(pv) & (auto is None or auto != 0)
    op[lost] = np.nan
    notes = [f"{record.names[1]} has no values for {lost.sum() * step:.10g} s, which were left out."] * bool(lost.any())
    return EvenSignals(step, _on_grid(record, 2, times, held=True), pv, op, auto, record.notes + notes)


def _in_outage(stamps: Floats, times: Floats, step: float) -> Mask:
    """For each time, whether it lies in a long gap before, between or after a signal's stamps."""
    longest = OUTAGE_GAPS * max(np.quantile(np.diff(stamps), 0.95, method="lower"), step)
    gaps = np.diff(stamps, prepend=times[0], append=times[-1])
    return np.asarray(gaps[np.searchsorted(stamps, times, "right")] > longest)


def _output_lost(record: Record, times: Floats, step: float) -> Mask:
    """A gap is no loss where the output is compressed, goes on from where it was, or ends at a limit."""
    stamps, values = _samples(record, 1)
    if len(stamps) < 2 or Storage.of(stamps, values).kind != "regular":
        return np.zeros(len(times), dtype=bool)
    moves = np.abs(np.diff(values))
    rests = np.concatenate([[False], moves <= np.median(moves), [values[-1] in PERCENT]])
    return np.asarray(_in_outage(stamps, times, step) & ~rests[np.searchsorted(stamps, times, "right")])


def _without_dropouts(record: Record) -> Record:
    """A failed or shut-down transmitter reads exactly 0."""
    _, readings = _samples(record, 0)
    live, dead = readings[readings != 0], record.values[:, 0] == 0
    if not (dead.any() and len(live)):
        return record
    # A coarse PV may show no deviation at all, and yet lie one count from 0.
    spread = max(median_abs_deviation(live), np.diff(np.unique(readings)).min())
    if abs(np.median(live)) < DROPOUT_DEVIATIONS * spread:
        return record
    values = record.values.copy()
    values[dead, 0] = np.nan
    note = f"{record.names[0]} reads 0, far from its other values, in {dead.sum()} rows. They were left out."
    return replace(record, values=values, notes=[*record.notes, note])


def _samples(record: Record, column: int) -> tuple[Floats, Floats]:
    good = np.abs(record.values[:, column]) < FAILURE_CODES
    return record.times[good], record.values[good, column]


def _on_grid(record: Record, column: int, times: Floats, *, held: bool) -> Floats:
    """A setpoint or a mode holds until its next value. Other signals run straight, as a historian draws them."""
    stamps, values = _samples(record, column)
    if not len(stamps):
        return np.full(len(times), np.nan)
    if held:
        return values[np.maximum(np.searchsorted(stamps, times + 1e-6) - 1, 0)]
    return np.asarray(np.interp(times, stamps, values))
