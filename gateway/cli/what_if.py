"""`tunegate what-if`."""

from typing import Annotated

import typer

from gateway.cli.client import Client
from gateway.cli.common import AsJson, out, print_json, table
from gateway.cli.http import DEFAULT_URL, CaFile, SessionId, TokenFile, Url, connect
from gateway.cli.what_if_options import Speed, Typed, question_of
from gateway.methods.what_if.outlook import Outlook
from gateway.tuning.aim import StyleName
from gateway.web.what_if.words import figures_of, label_of, margin_of

app = typer.Typer()


@app.command("what-if")
def what_if(
    session: SessionId,
    style: Annotated[StyleName | None, typer.Option(help="Scale each loop to this style's Ms.")] = None,
    speed: Speed = None,
    typed: Typed = None,
    url: Url = DEFAULT_URL,
    token_file: TokenFile = None,
    ca_file: CaFile = None,
    as_json: AsJson = False,
) -> None:
    """Predict other settings on a session's model. Nothing is written."""
    question, client = question_of(style, speed, typed), Client(connect(url, token_file, ca_file))
    answer = client.call("POST", f"/sessions/{session}/what-if", question)
    if as_json:
        print_json(answer)
        return
    outlook, plan = Outlook.model_validate(answer), client.session(session).plan
    for i, (loop, expected) in enumerate(zip(plan.loops, outlook.prediction.loops, strict=True)):
        shown = table(f"{loop.name}, predicted", "", "Running", "These", "Name for --set")
        for each in outlook.faceplate:
            if each.loop == i:
                shown.add_row(label_of(each, plan), f"{each.running:.4g}", f"{each.value:.4g}", each.name)
        for row in figures_of(loop, expected):
            shown.add_row(*row)
        out.print(shown)
    how = f"To test them, give the same options to: tunegate plan UNIT --test {session}"
    for line in filter(None, [margin_of(outlook), outlook.warning, outlook.obstacle or how]):
        out.print(line)
