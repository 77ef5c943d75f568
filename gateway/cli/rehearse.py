"""`tunegate rehearse`."""

import asyncio
from pathlib import Path
from typing import Annotated

import typer

from gateway.app import rehearsal
from gateway.cli.aim_options import AveragingLoops, Style, chosen_aim
from gateway.cli.common import AsJson, BudgetSize, MethodName, Seed, naming
from gateway.cli.display import ProgressDisplay, finish, save_report
from gateway.engine.planning.drafting import Options
from gateway.site.cases import load_site_or_case

app = typer.Typer()
REPEATABLE = (
    "outcome",
    "time_unit",
    "experiments",
    "plant_time",
    "baseline",
    "trials",
    "proposal",
    "unit",
    "reason",
    "notes",
    "prediction",
    "advice",
)


@app.command()
def rehearse(
    file: Annotated[Path, typer.Argument(help="A site file with a bundled plant, or a case file.")],
    method: MethodName = None,
    budget: BudgetSize = None,
    style: Style = None,
    averaging: AveragingLoops = None,
    seed: Seed = 0,
    unit: Annotated[str | None, typer.Option(help="The first simulated unit by default.")] = None,
    report: Annotated[Path | None, typer.Option(help="Where to write the HTML report.")] = None,
    as_json: AsJson = False,
) -> None:
    """Run a whole session in memory, on a simulated plant."""
    aim, site = chosen_aim(style, averaging), load_site_or_case(file)
    options = Options(method=method, budget=budget, seed=seed, **aim)
    with ProgressDisplay() as display, naming(file):
        gateway, session = asyncio.run(rehearsal.rehearse(site, options, unit, display.update))
    result = gateway.describe(session)
    save_report(report or Path(f"tunegate-report-{file.stem}.html"), gateway.store, result)
    # Without its times and hashes, the same seed gives the same document.
    finish(result, as_json, REPEATABLE)
