"""`tunegate health`."""

from pathlib import Path
from typing import Annotated

import typer

from gateway.cli.common import AsJson, print_json
from gateway.cli.fit import record_options
from gateway.errors import InputError
from gateway.records.options import ReadOptions

app = typer.Typer()
Column = Annotated[str | None, typer.Option(metavar="COL", help="By name or number. Found by itself if not given.")]


@app.command()
def health(
    file: Annotated[Path, typer.Argument(metavar="CSV", help="A record of one loop or many, or a folder of records.")],
    pv: Column = None,
    op: Column = None,
    sp: Column = None,
    mode: Column = None,
    time: Column = None,
    plot: Annotated[Path | None, typer.Option(help="Draw the loop, or the worst six: .png, .svg or .pdf.")] = None,
    as_json: AsJson = False,
    encoding: record_options.Encoding = None,
    delimiter: record_options.Delimiter = None,
    decimal: record_options.DecimalMark = None,
    date_order: record_options.DateOrder = None,
    timezone: record_options.Timezone = None,
    time_unit: record_options.TimeUnit = None,
    sheet: record_options.Sheet = None,
    tag_column: record_options.TagColumn = None,
    value_column: record_options.ValueColumn = None,
    good_quality: record_options.GoodQuality = None,
    repeats: record_options.Repeats = None,
    sort: record_options.Sort = False,
    sample_time: record_options.SampleTime = None,
    start: record_options.Start = None,
    end: record_options.End = None,
    auto_modes: record_options.AutoModes = None,
) -> None:
    """Judge the loops in a historian's record as the monitor would, worst first."""
    from gateway.app.record_health import LoopReader, survey
    from gateway.cli.health import output

    if plot and plot.suffix.lower() not in output.PLOT_KINDS:
        raise InputError(f"--plot: {plot} must end in {', '.join(output.PLOT_KINDS)}")
    options = ReadOptions(
        encoding=encoding,
        delimiter=delimiter,
        decimal=decimal,
        date_order=date_order,
        timezone=timezone,
        time_unit=time_unit,
        sheet=sheet,
        tag_column=tag_column,
        value_column=value_column,
        good_quality=good_quality,
        repeats=repeats,
        sort=sort,
        sample_time=sample_time,
        start=start,
        end=end,
        auto_modes=auto_modes,
    )
    reader = LoopReader({"pv": pv, "op": op, "sp": sp, "mode": mode}, time, options)
    found = survey(file, reader)
    if as_json:
        print_json(output.to_json(found))
    else:
        output.show(found)
    if plot:
        output.draw(found, reader, plot)
