"""`tunegate user` and `tunegate token`. They work on the state folder, so they need its owner's rights."""

import shlex
import sys
from contextlib import closing
from datetime import timedelta
from typing import Annotated

import typer

from gateway.app.state_folder import local_actor
from gateway.cli.common import DEFAULT_STATE, StateFolder, err, out, table
from gateway.errors import InputError
from gateway.store.passwords import hash_password
from gateway.store.store import Store

app, users, tokens = typer.Typer(), typer.Typer(no_args_is_help=True), typer.Typer(no_args_is_help=True)
app.add_typer(users, name="user", help="Manage accounts.")
app.add_typer(tokens, name="token", help="Manage API tokens.")
FromStdin = Annotated[bool, typer.Option("--password-stdin", help="Read the password from standard input.")]


def _new_password_hash(from_stdin: bool) -> str:
    if sys.stdin.isatty():
        return hash_password(typer.prompt("Password", hide_input=True, confirmation_prompt=True, err=True))
    if not from_stdin:
        raise InputError("there is no terminal to ask for the password; pipe it in with --password-stdin")
    try:
        return hash_password(sys.stdin.buffer.readline(4096).decode("utf-8-sig").rstrip("\r\n"))
    except UnicodeDecodeError as error:
        raise InputError("the password on standard input is not UTF-8") from error


@users.command("add")
def add_user(
    name: str,
    role: Annotated[str, typer.Option(help="viewer, engineer or operator.")],
    from_stdin: FromStdin = False,
    no_password: Annotated[bool, typer.Option("--no-password", help="For a program, which only uses tokens.")] = False,
    state: StateFolder = DEFAULT_STATE,
) -> None:
    """Add an account. At a terminal it asks for a password."""
    if from_stdin and no_password:
        raise InputError("--password-stdin and --no-password exclude each other")
    asks = from_stdin or (sys.stdin.isatty() and not no_password)
    password_hash = _new_password_hash(from_stdin) if asks else None
    with closing(Store(state)) as store:
        store.accounts.add(name, role, local_actor(), password_hash)
    err.print(f"Added {name} as {role}{'' if asks else ', with no password and so no login to the console'}.")
    if not asks and not no_password:
        err.print(f"For the console, set one with: tunegate user password {shlex.quote(name)}", soft_wrap=True)


@users.command("password")
def set_password(name: str, from_stdin: FromStdin = False, state: StateFolder = DEFAULT_STATE) -> None:
    """Set a user's password, which ends their logins."""
    with closing(Store(state, create=False)) as store:
        store.accounts.set_password(name, _new_password_hash(from_stdin), local_actor())
    err.print(f"Set the password of {name}. Their API tokens still work.")


@users.command("disable")
def disable_user(name: str, state: StateFolder = DEFAULT_STATE) -> None:
    """Close an account for good, with its logins and tokens."""
    with closing(Store(state, create=False)) as store:
        store.accounts.disable(name, local_actor())
    err.print(f"Disabled {name}.")


@users.command("list")
def list_users(state: StateFolder = DEFAULT_STATE) -> None:
    """List the accounts."""
    listing = table("Users", "Name", "Role", "Access")
    with closing(Store(state, create=False)) as store:
        for user in store.accounts.users():
            access = "password or token" if user["has_password"] else "token only"
            listing.add_row(user["name"], user["role"], "disabled" if user["disabled"] else access)
    out.print(listing)


@tokens.command("create")
def create_token(
    name: str,
    label: Annotated[str, typer.Option(help="What it is for.")] = "",
    days: Annotated[int | None, typer.Option(min=1, max=3650, help="Until it expires; never by default.")] = None,
    state: StateFolder = DEFAULT_STATE,
) -> None:
    """Print a new API token for a user. It is shown only once."""
    with closing(Store(state, create=False)) as store:
        lifetime = timedelta(days=days) if days else None
        print(store.accounts.issue_token(name, local_actor(), label=label, lifetime=lifetime))


@tokens.command("list")
def list_tokens(state: StateFolder = DEFAULT_STATE) -> None:
    """List the API tokens and logins that still work."""
    listing = table("Tokens", "Id", "User", "Kind", "Label", "Created", "Expires")
    with closing(Store(state, create=False)) as store:
        for each in store.accounts.tokens():
            texts = (str(each[key]) for key in ("id", "user", "kind", "label", "created_at"))
            listing.add_row(*texts, each["expires_at"] or "never")
    out.print(listing)


@tokens.command("revoke")
def revoke_token(number: Annotated[int, typer.Argument(metavar="ID")], state: StateFolder = DEFAULT_STATE) -> None:
    """End a token or a login at once, also for a running daemon."""
    with closing(Store(state, create=False)) as store:
        store.accounts.revoke(number, local_actor())
    err.print(f"Revoked token {number}.")
