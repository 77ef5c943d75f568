"""Turns a text file or a workbook into rows of text cells, within the size limits."""

import csv
import re
import zipfile
from collections.abc import Iterator, Sequence
from datetime import timedelta
from itertools import chain, repeat
from pathlib import Path

from python_calamine import CalamineError, CalamineWorkbook

from gateway.errors import InputError
from gateway.records import options as limits
from gateway.records.encodings import CODE_PAGES, export_encoding, guess_code_page
from gateway.records.numbers import is_number
from gateway.records.options import ReadOptions
from gateway.records.stamps import stamp_kind

Row = tuple[int, list[str]]  # the line number, and the cells
HEAD_BYTES = 2**20
MOST_LINES_A_ROW = 10
DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


def is_value(cell: str) -> bool:
    return is_number(cell) or stamp_kind(cell) is not None


def is_workbook(path: Path) -> bool:
    with path.open("rb") as file:
        start = file.read(4)
    if start == b"\xd0\xcf\x11\xe0":
        raise InputError("is an old (xls) or password-protected workbook; save it as xlsx or CSV")
    return start == b"PK\x03\x04"


def read_rows(path: Path, wanted: Sequence[str], options: ReadOptions, notes: list[str]) -> Iterator[Row]:
    if path.stat().st_size > limits.MAX_BYTES:
        raise _too_large(f"{limits.MAX_BYTES // 2**20} MiB")
    return _sheet_rows(path, options, notes) if is_workbook(path) else _text_rows(path, wanted, options, notes)


def _too_large(limit: str) -> InputError:
    return InputError(f"is larger than the limit of {limit}; export a shorter period or fewer tags")


def is_comma_separated(path: Path, options: ReadOptions) -> bool:
    with path.open("rb") as raw:
        return _text_format(raw.read(HEAD_BYTES), [], options, [])[1] == ","


def has_doubtful_encoding(path: Path) -> bool:
    with path.open("rb") as raw:
        head = raw.read(HEAD_BYTES)
    return not (is_workbook(path) or export_encoding(head)) and guess_code_page(head).doubtful


def _text_format(
    head: bytes, wanted: Sequence[str], options: ReadOptions, notes: list[str]
) -> tuple[str, str, str | None]:
    """The encoding, the delimiter, and the line end if Python would not find it."""
    encoding = options.encoding or export_encoding(head) or _code_page(head, wanted, notes)
    try:
        text = head.decode(encoding, "replace").removeprefix("\ufeff")
    except (LookupError, UnicodeError) as error:
        raise InputError(f"--encoding {encoding} is not known; examples are utf-8, utf-16 and cp1252") from error
    if text.rstrip("\0").count("\0") > len(text) / 500 + 3:
        raise InputError("is neither text nor an xlsx workbook; if it is text, give its --encoding")
    lines = [line for line in text.splitlines() if line.strip()]
    if len(head) == HEAD_BYTES and len(lines) < 3:
        raise _too_large(f"{limits.MAX_COLUMNS:,} columns")
    delimiter = DELIMITER_NAMES.get(options.delimiter or "", options.delimiter) or _delimiter(lines)
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise InputError(f"--delimiter {delimiter!r} must be one character, tab or space")
    return encoding, delimiter, "\n" if "\r\r\n" in text else None


def _text_rows(path: Path, wanted: Sequence[str], options: ReadOptions, notes: list[str]) -> Iterator[Row]:
    with path.open("rb") as raw:
        head = raw.read(HEAD_BYTES)
        end = b"\n" if b"\n" in head else b"\r"
        if head.count(end) + sum(part.count(end) for part in iter(lambda: raw.read(2**22), b"")) > limits.MAX_ROWS:
            raise _too_large(f"{limits.MAX_ROWS:,} rows")
    encoding, delimiter, newline = _text_format(head, wanted, options, notes)
    with path.open(encoding=encoding, errors="replace", newline=newline) as file:
        if file.read(1) != "\ufeff":
            file.seek(0)
        lines = (line.strip().replace("\t", " ") for line in file) if delimiter == " " else file
        # These carry a quote that is never closed past the limit, unless it is in a last line that was cut off.
        padding = repeat("", MOST_LINES_A_ROW)
        reader = csv.reader(chain(lines, padding), delimiter=delimiter, skipinitialspace=True)
        line = 1
        try:
            for cells in reader:
                if reader.line_num > line:
                    if reader.line_num > line + MOST_LINES_A_ROW:
                        raise csv.Error("a quote is not closed")
                    cells = [" ".join(cell.split()) for cell in cells]
                yield line, cells
                line = reader.line_num + 1
        except (csv.Error, UnicodeError) as error:
            raise InputError(f"line {line}: {error}; check its quotes, --delimiter and --encoding") from error


def _code_page(head: bytes, wanted: Sequence[str], notes: list[str]) -> str:
    """A code page changes only the names, so the right one is that in which the wanted names appear."""

    def names_found(page: str) -> int:
        text = head.decode(page, "replace")
        return sum(name in text for name in wanted)

    page = max([guess_code_page(head).page, *CODE_PAGES, "utf-8"], key=names_found)
    notes.append(f"The file is not UTF-8 and was read as {page}; --encoding sets another code page.")
    return page


def _delimiter(lines: list[str]) -> str:
    if lines and (declared := re.match(r'"?sep=(.)', lines[0], re.IGNORECASE)):
        return declared[1]
    sample = [line[:20_000] for line in lines[:400][-200:]]
    # The comma comes late because it is also a decimal mark, and the space because date-times hold one.
    for delimiter in "\t;|, ":
        rows = [next(csv.reader([line], delimiter=delimiter, skipinitialspace=True)) for line in sample]
        if sum(len(row) > 1 and any(map(is_value, row)) for row in rows) > len(rows) / 3:
            return delimiter
    return ","


def _sheet_rows(path: Path, options: ReadOptions, notes: list[str]) -> Iterator[Row]:
    try:
        _check_workbook_size(path)
        with path.open("rb") as file, CalamineWorkbook.from_filelike(file) as book:
            names = book.sheet_names
            if options.sheet is None:
                sheet = max(map(book.get_sheet_by_name, names), key=lambda sheet: sheet.height)
                if len(names) > 1:
                    notes.append(f"The longest sheet, {sheet.name!r}, was read; --sheet picks another.")
            else:
                known = {str(number): name for number, name in enumerate(names, start=1)}
                known |= {name.casefold(): name for name in names}
                if options.sheet.casefold() not in known:
                    raise InputError(f"--sheet {options.sheet!r} is not one of: {', '.join(names)}")
                sheet = book.get_sheet_by_name(known[options.sheet.casefold()])
    except (CalamineError, zipfile.BadZipFile, RuntimeError, ValueError) as error:
        raise InputError(f"is not a readable xlsx workbook ({error}); unpack it, or save it again") from error
    if sheet.start is None:
        return
    mark = "," if options.decimal == "comma" else "."
    for line, cells in enumerate(sheet.iter_rows(), start=1):
        margin = [""] * (sheet.start[1] + sheet.width - len(cells))
        yield line, margin + [_cell_text(cell, mark) for cell in cells]


def _cell_text(cell: object, mark: str) -> str:
    if isinstance(cell, float):
        return repr(cell).removesuffix(".0").replace(".", mark)
    if isinstance(cell, timedelta):
        return f"{cell.days * 24 + cell.seconds // 3600}:{str(cell).partition(':')[2]}"
    return str(cell).replace("\n", " ")


def _check_workbook_size(path: Path) -> None:
    with zipfile.ZipFile(path) as archive:
        if sum(part.file_size for part in archive.infolist()) > limits.MAX_UNPACKED_BYTES:
            raise _too_large(f"{limits.MAX_UNPACKED_BYTES // 2**20} MiB unpacked")
        for name in archive.namelist():
            with archive.open(name) as part:
                extent = re.search(rb'dimension ref="\w+:([A-Z]{1,3})(\d{1,9})"', part.read(4096))
            if extent:
                width = sum((letter - 64) * 26**place for place, letter in enumerate(reversed(extent[1])))
                if width * int(extent[2]) > limits.MAX_SHEET_CELLS:
                    raise _too_large(f"{limits.MAX_SHEET_CELLS:,} cells in a sheet")
