"""Tables of results as text, which the terminal, the console and the report each lay out in their own way."""

from typing import NamedTuple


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


def change(before: float, after: float) -> str:
    return f"{round(100 * (after / before - 1)):+d}%" if before else ""
