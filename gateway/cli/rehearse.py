"""`tunegate rehearse`."""

import asyncio
from pathlib import Path
from typing import Annotated

import typer

from gateway.cli.common import AsJson, BudgetSize, MethodName, Seed, naming
from gateway.cli.display import ProgressDisplay, finish
from gateway.site.cases import load_site_or_case

app = typer.Typer()


@app.command()
def rehearse(
    file: Annotated[Path, typer.Argument(help="A site file with a bundled plant, or a case file.")],
    method: MethodName = None,
    budget: BudgetSize = None,
    seed: Seed = 0,
    unit: Annotated[str | None, typer.Option(help="The first simulated unit by default.")] = None,
    as_json: AsJson = False,
) -> None:
    """Run a whole session in memory, on a simulated plant."""
    site = load_site_or_case(file)
    from gateway.cli import rehearsal
    from gateway.engine.planning import Options

    options = Options(method=method, budget=budget, seed=seed)
    with ProgressDisplay() as display, naming(file):
        gateway, session = asyncio.run(rehearsal.rehearse(site, options, unit, display.update))
    finish(gateway.describe(session), as_json)
