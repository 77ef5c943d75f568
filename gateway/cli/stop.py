"""`tunegate stop`."""

from typing import Annotated

import typer

from gateway.cli.http import DEFAULT_URL, CaFile, SessionId, TokenFile, Url, connect

app = typer.Typer()


@app.command()
def stop(
    session: SessionId,
    url: Url = DEFAULT_URL,
    token_file: TokenFile = None,
    ca_file: CaFile = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON document.")] = False,
) -> None:
    """Stop a session, and wait until its unit is restored."""
    connection = connect(url, token_file, ca_file)
    connection.call("POST", f"/sessions/{session}/stop", {})
    # What shows the result is imported while the unit is already being restored.
    from gateway.cli.client import Client
    from gateway.cli.display import print_result

    print_result(Client(connection).follow(session), as_json)
