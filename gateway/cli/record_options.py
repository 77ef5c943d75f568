"""The options that settle what a record leaves open, which `fit` and `health` share."""

from collections.abc import Callable
from dataclasses import fields
from functools import wraps
from inspect import Parameter, Signature, signature
from typing import Annotated, Any

import typer

from gateway.records.options import ReadOptions


def _option(name: str, text: str, metavar: str | None = None) -> Any:
    return typer.Option(name, help=text, metavar=metavar, rich_help_panel="Reading the record")


OPTIONS = {
    "encoding": _option("--encoding", "Such as utf-8 or cp1252.", "NAME"),
    "delimiter": _option("--delimiter", "One character, tab or space.", "CHAR"),
    "decimal": _option("--decimal", "The decimal mark."),
    "date_order": _option("--date-order", "How to read 01/02/03."),
    "timezone": _option("--timezone", "The zone of local times, such as Europe/Berlin.", "ZONE"),
    "time_unit": _option("--time-unit", "The unit of the record's time column."),
    "sheet": _option("--sheet", "A workbook's sheet, by name or number.", "SHEET"),
    "tag_column": _option("--tag-column", "With one row per tag and time: the tag names.", "COL"),
    "value_column": _option("--value-column", "With one row per tag and time: the values.", "COL"),
    "good_quality": _option("--good-quality", "The quality codes that mean good, or any.", "A,B"),
    "repeats": _option("--repeats", "What to do with rows that share a time."),
    "sort": _option("--sort", "Sort rows that are out of order."),
    "sample_time": _option("--sample-time", "The time between rows: seconds, or '1 min'.", "TIME"),
    "start": _option("--from", "A time as the file writes it, or '10 min' from its start.", "TIME"),
    "end": _option("--to", "The last time to use, written like --from.", "TIME"),
    "auto_modes": _option("--auto-modes", "The mode codes that mean automatic or cascade.", "A,B"),
}
"""By field of ReadOptions, which gives each its type and its default."""


def with_read_options(command: Callable[..., None]) -> Callable[..., None]:
    """Adds them to a command, which gets them together as its argument `options`."""

    @wraps(command)
    def gathering(**given: Any) -> None:
        options = ReadOptions(**{name: given.pop(name) for name in OPTIONS})
        command(**given, options=options)

    parameters = [each for each in signature(command).parameters.values() if each.name != "options"]
    for field in fields(ReadOptions):
        annotation = Annotated[field.type, OPTIONS[field.name]]  # type: ignore[name-defined]
        parameters.append(Parameter(field.name, Parameter.KEYWORD_ONLY, default=field.default, annotation=annotation))
    gathering.__signature__ = Signature(parameters)  # type: ignore[attr-defined]
    return gathering
