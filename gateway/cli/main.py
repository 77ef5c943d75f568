"""The `tunegate` command. Each command imports its heavy parts itself, so that the others start quickly."""

import os
import sys
from importlib.metadata import version
from typing import Annotated

import typer

from gateway.cli import (
    accounts,
    audit,
    backup,
    browse,
    cert,
    certify,
    check,
    demo,
    design,
    fit,
    init,
    rehearse,
    remote,
    servers,
)
from gateway.cli.common import CommandFailedError, configure_logging
from gateway.engine.errors import RefusedError
from gateway.site.loading import InputError

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
for part in (demo, rehearse, fit, certify, design, init, cert, browse, check, servers, remote, accounts, audit, backup):
    app.add_typer(part.app)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"tunegate {version('tunegate')}")
        raise typer.Exit


@app.callback()
def _root(
    _: Annotated[bool, typer.Option("--version", callback=_print_version, help="Show the version.")] = False,
) -> None:
    """Safe, operator-approved PI retuning beside a DCS or PLC."""


def main() -> None:
    # The matrices are small, so idle BLAS threads would only burn the cores that the guards need.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    configure_logging("error")
    try:
        app(prog_name="tunegate")
    except (InputError, RefusedError, CommandFailedError) as error:
        print(f"tunegate: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
