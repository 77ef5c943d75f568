"""What a user can say about a record when the file itself leaves it open, and the size limits."""

from dataclasses import dataclass
from typing import Literal

MAX_BYTES = 2**30
MAX_ROWS = 5_000_000
MAX_COLUMNS = 2_000
MAX_UNPACKED_BYTES = 2**30
MAX_SHEET_CELLS = 30_000_000

Decimal = Literal["point", "comma"]
DateOrder = Literal["dmy", "mdy", "ymd"]
TimeUnit = Literal["ms", "s", "min", "h", "d"]
Repeats = Literal["last", "spread"]


@dataclass(frozen=True)
class ReadOptions:
    """Each field is the command-line option of the same name; `start` and `end` are --from and --to.

    None means: find it from the file.
    """

    encoding: str | None = None
    delimiter: str | None = None
    decimal: Decimal | None = None
    date_order: DateOrder | None = None
    timezone: str | None = None
    time_unit: TimeUnit | None = None
    sheet: str | None = None
    tag_column: str | None = None
    value_column: str | None = None
    good_quality: str | None = None
    repeats: Repeats | None = None
    sort: bool = False
    sample_time: str | None = None
    start: str | None = None
    end: str | None = None
    auto_modes: str | None = None
