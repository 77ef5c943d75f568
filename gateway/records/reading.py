"""Reads chosen columns of a record onto one time axis."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from gateway.records.options import ReadOptions
from gateway.tuning.arrays import Floats


@dataclass(frozen=True)
class Record:
    times: Floats
    values: Floats
    names: list[str]
    units: list[str]
    notes: list[str]


def read_record(path: Path, columns: Sequence[str], time: str | None, options: ReadOptions = ReadOptions()) -> Record:  # noqa: B008
    rows = [line.split(",") for line in path.read_text(options.encoding).splitlines() if line.strip()]
    header = [cell.strip() for cell in rows[0]]
    table = np.array(rows[1:] if header[0][0].isalpha() else rows, dtype=float)
    picked = table[:, [header.index(name) if name in header else int(name) - 1 for name in [time or "1", *columns]]]
    return Record(picked[:, 0] - picked[0, 0], picked[:, 1:], list(columns), [""] * len(columns), [])
