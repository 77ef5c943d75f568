"""Options and output that the commands share."""

import json
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer
from rich import box
from rich.console import Console
from rich.table import Table

from gateway.errors import InputError, RefusedError

DEFAULT_STATE = Path("tunegate-state")


class Protocol(StrEnum):
    OPCUA = "opcua"
    MODBUS = "modbus"


SiteFile = Annotated[Path, typer.Argument(metavar="SITE", help="The site file, or the name of a bundled one.")]
StateFolder = Annotated[Path, typer.Option("--state", metavar="DIR", help="The folder with the database.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON document.")]
MethodName = Annotated[str | None, typer.Option("--method", metavar="NAME", help="Instead of the site's method.")]
BudgetSize = Annotated[
    int | None,
    typer.Option("--budget", min=1, max=500, help="Experiments, identification and confirmation included."),
]
Seed = Annotated[int, typer.Option("--seed", min=0, max=2**31 - 1, help="The same seed gives the same choices.")]

# Names from site files are text, never markup.
out = Console(markup=False, highlight=False, emoji=False, width=None if sys.stdout.isatty() else 120)
err = Console(markup=False, highlight=False, emoji=False, width=None if sys.stderr.isatty() else 120, stderr=True)


@contextmanager
def naming(file: Path) -> Iterator[None]:
    """For work in which any refusal is the file's fault."""
    try:
        yield
    except (InputError, RefusedError) as error:
        raise InputError(f"{file}: {error}") from error


def table(title: str, *headings: str) -> Table:
    return Table(*headings, title=title, title_justify="left", box=box.SIMPLE_HEAD)


def print_json(document: Any) -> None:
    print(json.dumps(document, allow_nan=False))
