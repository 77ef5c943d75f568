"""Tells from a mode column when a loop was closed."""

import re
import unicodedata

import numpy as np

from gateway.records.column import distinct
from gateway.records.durations import bare_number
from gateway.records.numbers import NO_DATA_CODES
from gateway.records.quality import BAD
from gateway.tuning.arrays import Floats

# Where the controller does not set its output: manual, initialising, tracking, overridden or out of service.
OPEN = re.compile(r"\b(m|[ilpr]?man|manu\w*|hand\w*|trk|track\w*|lo|override|rout|o ?s|oos|off|inactive|手动|手動)\b")
CLOSED = re.compile(r"\b([ac]|aut|[lpr]?auto\w*|[br]?cas|casc\w*|kask\w*|prd|ratio|remote|rsp|on|自动|自動|串级)\b")
GAP = re.compile(r"n ?a|nan|nv|null|scan off|calc off|(intf )?shut(down)?|pt created|not connect\w*")
FLAGS = {"0": 0.0, "1": 1.0, "false": 0.0, "true": 1.0, "off": 0.0, "on": 1.0, "no": 0.0, "yes": 1.0}
MANUAL_FLAG = re.compile(r"(?i)(?<![a-z])(in|is)?(q?man|manual\w*|hand|swm)(?![a-z])")


def closed_loop(name: str, column: list[str], auto_modes: str | None, notes: list[str]) -> Floats:
    """For each cell: 1 in automatic or cascade, 0 in manual, NaN where it does not say."""
    cells, cell_of = distinct(column)
    codes = [_code(cell) for cell in cells]
    seen = list(dict.fromkeys(code for code in codes if code and not _is_gap(code)))
    if auto_modes is not None:
        auto = [_code(each) for each in auto_modes.split(",")]
        meaning = {code: float(code in auto) for code in seen}
        if not any(meaning.values()):
            notes.append(f"{name} is never one of --auto-modes {auto_modes}; it holds {', '.join(seen[:8])}.")
    elif set(seen) <= set(FLAGS):
        inverted = bool(MANUAL_FLAG.search(name)) and "auto" not in name.casefold()
        meaning = {code: abs(FLAGS[code] - inverted) for code in seen}
        notes.append(f"In {name}, {int(not inverted)} was read as automatic; --auto-modes sets other codes.")
    else:
        meaning = {code: float(not OPEN.search(code)) for code in seen if OPEN.search(code) or CLOSED.search(code)}
        if unknown := [code for code in seen if code not in meaning]:
            listed = ", ".join(unknown[:8])
            notes.append(f"{name} holds modes that are not known ({listed}); --auto-modes names the automatic ones.")
    return np.array([meaning.get(code, np.nan) for code in codes])[cell_of]


def _is_gap(code: str) -> bool:
    """What a historian or a spreadsheet writes where it has no value."""
    return bool(BAD.fullmatch(code) or GAP.fullmatch(code)) or bare_number(code) in NO_DATA_CODES


def _code(cell: str) -> str:
    cell = unicodedata.normalize("NFKC", cell)
    number = bare_number(cell)
    return " ".join(re.findall(r"[^\W_]+", cell.casefold())) if number is None else f"{number:g}"
