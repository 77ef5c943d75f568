"""The commands that act through a running daemon, as the user whose token they carry."""

from pathlib import Path
from typing import Annotated

import typer

from gateway.cli.aim_options import AveragingLoops, Style, chosen_aim
from gateway.cli.client import Client
from gateway.cli.common import AsJson, BudgetSize, MethodName, Seed, err, out, print_json, table
from gateway.cli.display import finish, print_result, show_plan, show_result
from gateway.cli.http import DEFAULT_URL, CaFile, SessionId, TokenFile, Url, connect
from gateway.cli.what_if_options import Speed, TestedSession, Typed, requested_test
from gateway.engine.documents import Session
from gateway.errors import CommandFailedError

app = typer.Typer()
Hash = Annotated[str | None, typer.Option("--hash", help="The hash of what you have read; without it you are asked.")]
Comment = Annotated[str, typer.Option(help="Goes into the audit log.")]
MaxTime = Annotated[
    str | None,
    typer.Option(
        metavar="TIME", help="The plant time available, such as 8h. A bare number is in the site's time unit."
    ),
]


def _client(url: str, token_file: Path | None, ca_file: Path | None) -> Client:
    return Client(connect(url, token_file, ca_file))


def _finish_change(session: Session, goal: str, as_json: bool) -> None:
    finish(session, as_json)
    if session.state != goal:
        left = "the unit was not wholly restored" if session.unresolved else "nothing was changed"
        raise CommandFailedError(f"{left}: {session.reason}")


@app.command()
def plan(
    unit: str,
    method: MethodName = None,
    budget: BudgetSize = None,
    max_time: MaxTime = None,
    style: Style = None,
    averaging: AveragingLoops = None,
    test: TestedSession = None,
    speed: Speed = None,
    typed: Typed = None,
    seed: Seed = 0,
    fresh: Annotated[bool, typer.Option("--fresh", help="Do without the data of unfinished sessions.")] = False,
    comment: Comment = "",
    url: Url = DEFAULT_URL,
    token_file: TokenFile = None,
    ca_file: CaFile = None,
    as_json: AsJson = False,
) -> None:
    """Draft a session for an operator to approve."""
    request = {"unit": unit, "method": method, "budget": budget, "seed": seed, "comment": comment}
    if max_time is not None:
        request["max_time"] = max_time
    request |= requested_test(test, style, speed, typed)
    aim, connection = chosen_aim(style, averaging), connect(url, token_file, ca_file)
    connection.wait_for_start()
    session = Client(connection).plan(request | aim | ({"fresh": True} if fresh else {}))
    if as_json:
        print_json(session.to_json())
    else:
        show_plan(session, out)
        out.print(f"To start it: tunegate approve {session.id} --hash {session.plan_hash}", soft_wrap=True)


@app.command()
def approve(
    session: SessionId,
    digest: Hash = None,
    url: Url = DEFAULT_URL,
    token_file: TokenFile = None,
    ca_file: CaFile = None,
    as_json: AsJson = False,
) -> None:
    """Approve a plan, which starts its session."""
    client = _client(url, token_file, ca_file)
    if digest is None:
        show_plan(shown := client.session(session), err)
        typer.confirm("Approve this plan?", abort=True, err=True)
        digest = shown.plan_hash
    started = client.act(session, "approve", hash=digest)
    if as_json:
        print_json(started.to_json())
    else:
        out.print(f"Session {session} is running. Follow it with: tunegate watch {session}")


@app.command()
def watch(
    session: SessionId,
    url: Url = DEFAULT_URL,
    token_file: TokenFile = None,
    ca_file: CaFile = None,
    as_json: AsJson = False,
) -> None:
    """Follow a session to its end. Ctrl-C ends the watching, not the session."""
    finish(_client(url, token_file, ca_file).follow(session), as_json)


@app.command()
def accept(
    session: SessionId,
    digest: Hash = None,
    url: Url = DEFAULT_URL,
    token_file: TokenFile = None,
    ca_file: CaFile = None,
    as_json: AsJson = False,
) -> None:
    """Write a session's proposal to the controller."""
    client = _client(url, token_file, ca_file)
    if digest is None:
        shown = client.session(session)
        if shown.state != "proposed":
            raise CommandFailedError(f"session {session} is {shown.state}, not proposed")
        show_result(shown, err)
        typer.confirm("Write these settings?", abort=True, err=True)
        digest = shown.proposal_hash
    client.act(session, "accept", hash=digest)
    _finish_change(client.follow(session), "applied", as_json)


@app.command()
def reject(
    session: SessionId,
    comment: Comment = "",
    url: Url = DEFAULT_URL,
    token_file: TokenFile = None,
    ca_file: CaFile = None,
    as_json: AsJson = False,
) -> None:
    """Turn down a plan or a proposal."""
    finish(_client(url, token_file, ca_file).act(session, "reject", comment=comment), as_json)


@app.command()
def rollback(
    session: SessionId,
    url: Url = DEFAULT_URL,
    token_file: TokenFile = None,
    ca_file: CaFile = None,
    as_json: AsJson = False,
) -> None:
    """Put back the settings that an accepted proposal replaced."""
    client = _client(url, token_file, ca_file)
    client.act(session, "rollback")
    _finish_change(client.follow(session), "rolled_back", as_json)


@app.command()
def acknowledge(
    session: SessionId,
    comment: Comment = "",
    url: Url = DEFAULT_URL,
    token_file: TokenFile = None,
    ca_file: CaFile = None,
    as_json: AsJson = False,
) -> None:
    """End the alarm of a unit that was not restored, once you have checked it. Nothing is written."""
    print_result(_client(url, token_file, ca_file).act(session, "acknowledge", comment=comment), as_json)


@app.command()
def sessions(
    url: Url = DEFAULT_URL, token_file: TokenFile = None, ca_file: CaFile = None, as_json: AsJson = False
) -> None:
    """List the latest sessions."""
    found = _client(url, token_file, ca_file).sessions()
    if as_json:
        print_json([each.to_json() for each in found])
        return
    listing = table("Sessions", "Id", "Unit", "Method", "State", "Since", "Asked by")
    for each in found:
        asked = each.plan
        listing.add_row(
            str(each.id),
            each.unit,
            asked.method,
            each.state,
            each.changed_at,
            asked.requested_by,
        )
    out.print(listing)
