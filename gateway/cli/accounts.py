"""`tunegate user` and `tunegate token`. They work on the state folder, so they need its owner's rights."""

import getpass
from contextlib import closing
from typing import Annotated

import typer

from gateway.cli.common import DEFAULT_STATE, StateFolder, err, out
from gateway.cli.display import table
from gateway.store.store import Store

app, users, tokens = typer.Typer(), typer.Typer(no_args_is_help=True), typer.Typer(no_args_is_help=True)
app.add_typer(users, name="user", help="Manage accounts.")
app.add_typer(tokens, name="token", help="Manage API tokens.")


def local_actor() -> str:
    try:
        return f"local:{getpass.getuser()}"
    except (KeyError, OSError):
        return "local"


@users.command("add")
def add_user(
    name: str,
    role: Annotated[str, typer.Option(help="viewer, engineer or operator.")],
    state: StateFolder = DEFAULT_STATE,
) -> None:
    """Add an account."""
    with closing(Store(state)) as store:
        store.accounts.add(name, role, local_actor())
    err.print(f"Added {name} as {role}.")


@users.command("list")
def list_users(state: StateFolder = DEFAULT_STATE) -> None:
    """List the accounts."""
    listing = table("Users", "Name", "Role", "")
    with closing(Store(state, create=False)) as store:
        for user in store.accounts.users():
            listing.add_row(user["name"], user["role"], "disabled" if user["disabled"] else "")
    out.print(listing)


@tokens.command("create")
def create_token(
    name: str,
    label: Annotated[str, typer.Option(help="What it is for.")] = "",
    state: StateFolder = DEFAULT_STATE,
) -> None:
    """Print a new API token for a user. It is shown only once."""
    with closing(Store(state, create=False)) as store:
        print(store.accounts.issue_token(name, local_actor(), label=label))
