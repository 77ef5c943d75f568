"""The `tunegate` command. Only the module of the command that was asked for is imported."""

import io
import os
import sys
from importlib import import_module
from typing import Annotated, Any

import typer
from typer.core import TyperCommand, TyperGroup

from gateway.errors import CommandFailedError, InputError, RefusedError

COMMANDS = {
    "demo": ("demo", "Run one whole session on a simulator, over the protocol."),
    "rehearse": ("rehearse", "Run a whole session in memory, on a simulated plant."),
    "fit": ("fit.command", "Fit a model to a record, and suggest settings."),
    "health": ("health.command", "Judge the loops in a record or a folder, worst first."),
    "certify": ("certify", "Test a case's ranges of gains for stability."),
    "design": ("design", "Design a PID matrix by LQR, with no plant."),
    "sim": ("servers", "Serve a site's bundled plant on loopback."),
    "init": ("init", "Write a site file to start from."),
    "cert": ("cert", "Make and pin OPC UA certificates."),
    "browse": ("browse", "List an OPC UA server's nodes."),
    "check": ("check", "Connect read-only and check every tag."),
    "user": ("accounts", "Manage accounts."),
    "token": ("accounts", "Manage API tokens."),
    "serve": ("servers", "Run the daemon."),
    "plan": ("remote", "Draft a session for an operator to approve."),
    "what-if": ("what_if", "Predict other settings on a session's model."),
    "approve": ("remote", "Approve a plan, which starts its session."),
    "watch": ("remote", "Follow a session to its end."),
    "stop": ("stop", "Stop a session, and restore its unit."),
    "accept": ("remote", "Write a session's proposal to the controller."),
    "reject": ("remote", "Turn down a plan or a proposal."),
    "rollback": ("remote", "Put back what an accepted proposal replaced."),
    "acknowledge": ("remote", "End the alarm of a unit that was not restored."),
    "sessions": ("remote", "List the latest sessions."),
    "audit": ("audit", "Check the audit log."),
    "backup": ("backup", "Copy the state to a new file."),
    "restore-backup": ("backup", "Make a new state folder from a backup."),
}
"""Each command's module in this package, and its line in --help."""


class LazyCommands(TyperGroup):
    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self.commands = {name: TyperCommand(name, short_help=line) for name, (_, line) in COMMANDS.items()}

    def resolve_command(self, ctx: Any, args: list[str]) -> Any:
        if (name := args[0]) in COMMANDS:
            holder = typer.Typer(rich_markup_mode=None)
            holder.add_typer(import_module(f"{__package__}.{COMMANDS[name][0]}").app)
            self.commands[name] = typer.main.get_group(holder).commands[name]
            if name != "stop":
                from gateway.app.log_setup import configure_logging

                configure_logging("error")
        return super().resolve_command(ctx, args)


app = typer.Typer(
    cls=LazyCommands, no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None
)


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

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
    if isinstance(sys.stdout, io.TextIOWrapper):
        # As on standard error: a letter that the terminal lacks must not cost the result.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="tunegate")
    except (InputError, RefusedError, CommandFailedError) as error:
        print(f"tunegate: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
