"""The usual names of a loop's signals, and the grouping of a file's tags into loops."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

BRACKETED = re.compile(r"\s*[(\[{]([^()\[\]{}]*)[)\]}]\s*$")
# Best first. MV and CV are the output, unless a clearer name is: then they are the measured or controlled value.
WORDS = {
    "op": (
        "op", "out", "co", "cveu", "lmn", "controller output", "control output", "output", "manipulated variable",
        "stellwert", "stellgrösse", "mv", "cv", "control variable", "valve", "u",
    ),
    "pv": (
        "pv", "process value", "process variable", "meas", "measurement", "measured value", "actual value", "istwert",
        "pv in", "scaled input", "controlled variable", "input", "cv", "mv", "y",
    ),
    "sp": ("wsp", "sp", "sv", "spt", "setp", "set point", "set value", "sollwert", "sp int", "r"),
    "mode": ("mode", "mode blk", "auto man", "auto manual", "auto", "aut", "manual", "man", "betriebsart", "modus"),
}  # fmt: skip
_WORD = "|".join(
    sorted({word.replace(" ", r"[\W_]?") for words in WORDS.values() for word in words}, key=len, reverse=True)
)
# Servers add a field to the parameter's name, as in FIC101/PID1/PV.CV.
FIELD = r"(?:[\W_]+(?:f_cv|cv|value|val|actual|y value|valuey))*[\W_]*"
_FORMS = (
    re.compile(rf"(?i)(?P<tag>|.*?[\W_\d])(?P<word>{_WORD}){FIELD}"),
    re.compile(rf"(?i)(?P<word>{_WORD})(?![\W_]*(?:time|date|zeit|qual|status))(?P<tag>[\W_\d].*)"),
)


@dataclass(frozen=True)
class LoopColumns:
    """A loop's tag, which may be empty, and its columns as `read_record` takes them."""

    name: str
    pv: str
    op: str
    sp: str | None = None
    mode: str | None = None


def tag_and_word(heading: str) -> tuple[str, str] | None:
    """`FIC101.PV (t/h)` gives `FIC101` and `pv`."""
    heading = unicodedata.normalize("NFKC", heading[:200]).replace("ß", "ss")
    if axis := re.match(r"Y\d*\((.*[.].*|PV|OP|SP)\)", heading):
        heading = axis[1]
    for text in (BRACKETED.sub("", heading), heading):
        for form in _FORMS:
            if found := form.fullmatch(text):
                return re.sub(r"^[\W_]+|[\W_]+$", "", found["tag"]), re.sub(r"[\W_]", "", found["word"]).casefold()
    return None


def signals_by_tag(headings: Sequence[str]) -> dict[str, dict[str, int]]:
    """For each tag, where its `pv`, `op`, `sp` and `mode` stand. A word that a tag has twice names nothing."""
    places: dict[str, dict[str, list[int]]] = {}
    spelled: dict[str, str] = {}
    for index, heading in enumerate(headings):
        if found := tag_and_word(heading):
            tag = spelled.setdefault(found[0].casefold(), found[0])
            places.setdefault(tag, {}).setdefault(found[1], []).append(index)
    signals: dict[str, dict[str, int]] = {tag: {} for tag in places}
    for tag, words in places.items():
        for signal, known in WORDS.items():
            best = next((words.pop(key) for word in known if (key := word.replace(" ", "")) in words), [])
            if len(best) == 1:
                signals[tag][signal] = best[0]
    return signals


def usual_name(signal: str, headings: Sequence[str]) -> list[int]:
    """Where `PV`, `OP`, `SP` or `Mode` stands under another of its usual names."""
    return [own[signal.casefold()] for own in signals_by_tag(headings).values() if signal.casefold() in own]
