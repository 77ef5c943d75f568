"""The options that settle what a record leaves open. Each sets the field of ReadOptions with its name."""

from typing import Annotated, Any

import typer

from gateway.records import options


def _option(name: str, text: str, metavar: str | None = None) -> Any:
    return typer.Option(name, help=text, metavar=metavar, rich_help_panel="Reading the record")


Encoding = Annotated[str | None, _option("--encoding", "Such as utf-8 or cp1252.", "NAME")]
Delimiter = Annotated[str | None, _option("--delimiter", "One character, tab or space.", "CHAR")]
DecimalMark = Annotated[options.Decimal | None, _option("--decimal", "The decimal mark.")]
DateOrder = Annotated[options.DateOrder | None, _option("--date-order", "How to read 01/02/03.")]
Timezone = Annotated[str | None, _option("--timezone", "The zone of local times, such as Europe/Berlin.", "ZONE")]
TimeUnit = Annotated[options.TimeUnit | None, _option("--time-unit", "The unit of the record's time column.")]
Sheet = Annotated[str | None, _option("--sheet", "A workbook's sheet, by name or number.", "SHEET")]
TagColumn = Annotated[str | None, _option("--tag-column", "With one row per tag and time: the tag names.", "COL")]
ValueColumn = Annotated[str | None, _option("--value-column", "With one row per tag and time: the values.", "COL")]
GoodQuality = Annotated[str | None, _option("--good-quality", "The quality codes that mean good, or any.", "A,B")]
Repeats = Annotated[options.Repeats | None, _option("--repeats", "What to do with rows that share a time.")]
Sort = Annotated[bool, _option("--sort", "Sort rows that are out of order.")]
SampleTime = Annotated[str | None, _option("--sample-time", "The time between rows: seconds, or '1 min'.", "TIME")]
Start = Annotated[str | None, _option("--from", "A time as the file writes it, or '10 min' from its start.", "TIME")]
End = Annotated[str | None, _option("--to", "The last time to use, written like --from.", "TIME")]
AutoModes = Annotated[str | None, _option("--auto-modes", "The mode codes that mean automatic or cascade.", "A,B")]
