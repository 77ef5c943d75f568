"""`tunegate health`."""

from pathlib import Path
from typing import Annotated

import typer

from gateway.cli.common import AsJson, print_json
from gateway.cli.plot_files import check_plot_file
from gateway.cli.record_options import with_read_options
from gateway.records.options import ReadOptions

app = typer.Typer()
Column = Annotated[str | None, typer.Option(metavar="COL", help="By name or number. Found by itself if not given.")]


@app.command()
@with_read_options
def health(
    file: Annotated[Path, typer.Argument(metavar="CSV", help="A record of one loop or many, or a folder of records.")],
    pv: Column = None,
    op: Column = None,
    sp: Column = None,
    mode: Column = None,
    time: Column = None,
    plot: Annotated[Path | None, typer.Option(help="Draw the loop, or the worst six: .png, .svg or .pdf.")] = None,
    as_json: AsJson = False,
    *,
    options: ReadOptions,
) -> None:
    """Judge the loops in a historian's record as the monitor would, worst first."""
    from gateway.app.record_health import LoopReader, survey
    from gateway.cli.health import output

    check_plot_file(plot)
    reader = LoopReader({"pv": pv, "op": op, "sp": sp, "mode": mode}, time, options)
    found = survey(file, reader)
    if as_json:
        print_json(output.to_json(found))
    else:
        output.show(found)
    if plot:
        output.draw(found, reader, plot)
