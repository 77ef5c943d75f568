"""`tunegate fit`."""

from pathlib import Path
from typing import Annotated

import typer

from gateway.cli.common import AsJson, print_json
from gateway.cli.fit import record_options
from gateway.errors import InputError
from gateway.records.options import ReadOptions

app = typer.Typer()
Columns = list[str]


@app.command()
def fit(
    file: Annotated[Path, typer.Argument(metavar="CSV", help="A record: CSV, TSV or xlsx.")],
    pv: Annotated[Columns, typer.Option(metavar="COL", help="A measurement, by name or number. May be repeated.")],
    op: Annotated[Columns, typer.Option(metavar="COL", help="A controller output. The nth is paired with the nth PV.")],
    sp: Annotated[
        Columns | None,
        typer.Option(metavar="COL", help="The setpoint, once for each --op. Found by name if not given."),
    ] = None,
    mode: Annotated[
        Columns | None, typer.Option(metavar="COL", help="Auto or manual, once for each --op. Found like --sp.")
    ] = None,
    time: Annotated[str | None, typer.Option(metavar="COL", help="Found by itself if not given.")] = None,
    op_before: Annotated[
        list[float] | None, typer.Option(metavar="VALUE", help="The output ahead of the first row; once for each --op.")
    ] = None,
    form: Annotated[str | None, typer.Option(metavar="PRESET", help="Show the settings in this vendor's form.")] = None,
    pv_span: Annotated[list[float] | None, typer.Option(help="The transmitter's span; once for each PV.")] = None,
    op_span: Annotated[list[float] | None, typer.Option(help="The output's span; 100 by default.")] = None,
    scan: Annotated[
        float | None, typer.Option(help="The controller's sample time in s; the record's by default.")
    ] = None,
    plot: Annotated[Path | None, typer.Option(help="Draw the fit: a .png, .svg or .pdf file.")] = None,
    case: Annotated[Path | None, typer.Option(help="Write a new case file, for `rehearse`.")] = None,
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
    """Fit a model to a historian's record, and suggest PI settings."""
    from gateway.app.fitting import FitRequest, fit_record, read_loops
    from gateway.cli.fit import output as fit_output
    from gateway.tuning.identify.estimate import IdentificationError

    request = FitRequest(len(pv), len(op), op_before, form, pv_span, op_span, scan)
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
    record = read_loops(file, op, pv, sp or [], mode or [], time, options)
    try:
        result = fit_record(record, request)
    except IdentificationError as error:
        raise InputError(f"{file}: {error}") from error
    if plot:
        fit_output.draw(result, plot)
    if case:
        fit_output.write_case(result, case)
    if as_json:
        print_json(fit_output.to_json(result))
    else:
        fit_output.show(result)
