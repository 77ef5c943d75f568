"""`tunegate fit`."""

from pathlib import Path
from typing import Annotated

import typer

from gateway.cli.common import AsJson, print_json
from gateway.cli.new_files import refuse_existing
from gateway.cli.plot_files import check_plot_file
from gateway.cli.record_options import with_read_options
from gateway.errors import InputError
from gateway.records.options import ReadOptions

app = typer.Typer()
Columns = list[str]


@app.command()
@with_read_options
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
    *,
    options: ReadOptions,
) -> None:
    """Fit a model to a historian's record, and suggest PI settings."""
    from gateway.app.fitting import FitRequest, fit_record, read_loops
    from gateway.cli.fit import output
    from gateway.tuning.identify.estimate import IdentificationError

    request = FitRequest(len(pv), len(op), op_before, form, pv_span, op_span, scan)
    check_plot_file(plot)
    if case:
        refuse_existing(case)
    record = read_loops(file, op, pv, sp or [], mode or [], time, options)
    try:
        result = fit_record(record, request)
    except IdentificationError as error:
        raise InputError(f"{file}: {error}") from error
    if plot:
        output.draw(result, plot)
    if case:
        output.write_case(result, case)
    if as_json:
        print_json(output.to_json(result))
    else:
        output.show(result)
