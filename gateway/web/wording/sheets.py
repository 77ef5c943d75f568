"""Tables of results as text, which the terminal, the console and the report each lay out in their own way."""

from collections.abc import Sequence
from typing import NamedTuple

ALL_LOOPS = "All loops"


class SheetRow(NamedTuple):
    group: str
    """Shown only where it changes."""
    label: str
    figures: tuple[str, ...]
    warning: str = ""


class Sheet(NamedTuple):
    title: str
    explanation: str
    headings: tuple[str, ...]
    """Of the group, the label and each figure."""
    rows: list[SheetRow]

    def of_loop(self, name: str) -> "Sheet | None":
        """Its rows, and those of all loops together. None if it has no row of its own."""
        rows = [row for row in self.rows if row.group in (name, ALL_LOOPS)]
        return self._replace(rows=rows) if any(row.group == name for row in rows) else None


class Cell(NamedTuple):
    """A figure in brief."""

    old: str
    """Empty where `new` is a change."""
    new: str
    unit: str = ""
    warning: bool = False


class Loss(NamedTuple):
    loop: str
    what: str
    ratio: float


def losses_in_words(losses: Sequence[Loss], source: str) -> list[str]:
    """One line for each thing that gets worse, however many loops it concerns."""
    lines = []
    for what in dict.fromkeys(each.what for each in losses):
        names, _, ratios = zip(*(each for each in losses if each.what == what), strict=True)
        who = f"{', '.join(names[:-1])} and {names[-1]} get" if names[1:] else f"{names[0]} gets"
        factor = " to ".join(dict.fromkeys(f"{ratio:.1f}" for ratio in (min(ratios), max(ratios))))
        lines.append(f"{who} worse: {factor} times the {what}, as {source}.")
    return lines


def change(before: float, after: float) -> str:
    return f"{round(100 * (after / before - 1)):+d}%" if before else ""
