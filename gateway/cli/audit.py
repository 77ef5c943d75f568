"""`tunegate audit`."""

import sqlite3
from contextlib import closing
from dataclasses import asdict
from typing import Annotated

import typer

from gateway.cli.common import DEFAULT_STATE, AsJson, StateFolder, print_json
from gateway.errors import CommandFailedError
from gateway.store.store import Store

app, commands = typer.Typer(), typer.Typer(no_args_is_help=True)
app.add_typer(commands, name="audit", help="Check the audit log.")


@commands.command()
def verify(
    state: StateFolder = DEFAULT_STATE,
    head: Annotated[str | None, typer.Option(help="A `head` from the daemon's logs that the chain must hold.")] = None,
    as_json: AsJson = False,
) -> None:
    """Exit 0 if the chain is whole, and 1 if an entry was edited, removed or moved."""
    with closing(Store(state, create=False)) as store:
        try:
            verdict = store.audit.verify(head)
        except sqlite3.Error as error:
            raise CommandFailedError(f"the audit log cannot be read: {error}") from error
    if as_json:
        print_json({"ok": verdict.problem is None, **asdict(verdict)})
    if verdict.problem:
        raise CommandFailedError(f"the audit chain is broken: {verdict.problem}")
    if not as_json:
        print(f"The chain is whole: {verdict.entries} entries, head {verdict.head}")
