"""Options, output and logging that the commands share."""

import json
import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import structlog
import typer
from rich.console import Console

from gateway.cli.streams import never_wait_for
from gateway.engine.errors import RefusedError
from gateway.site.loading import InputError

DEFAULT_STATE = Path("tunegate-state")
DAEMON_LOCK = "daemon.lock"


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


class CommandFailedError(Exception):
    """The input was fine, but the command could not do its job."""


@contextmanager
def naming(file: Path) -> Iterator[None]:
    """For work in which any refusal is the file's fault."""
    try:
        yield
    except (InputError, RefusedError) as error:
        raise InputError(f"{file}: {error}") from error


def print_json(document: Any) -> None:
    print(json.dumps(document, allow_nan=False))


def configure_logging(level: str, *, daemon: bool = False) -> None:
    """One JSON object a line on standard error, the libraries' messages included."""
    if daemon:
        never_wait_for("stderr")
    logging.captureWarnings(daemon)
    shared: list[Any] = [structlog.processors.add_log_level, structlog.processors.TimeStamper(fmt="iso")]
    render: list[Any] = [structlog.processors.format_exc_info, structlog.processors.JSONRenderer()]
    structlog.configure(
        processors=[*shared, *render],
        wrapper_class=structlog.make_filtering_bound_logger(level),
        logger_factory=structlog.WriteLoggerFactory(sys.stderr),
    )
    handler = logging.StreamHandler()
    strip = structlog.stdlib.ProcessorFormatter.remove_processors_meta
    handler.setFormatter(structlog.stdlib.ProcessorFormatter(foreign_pre_chain=shared, processors=[strip, *render]))
    logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
