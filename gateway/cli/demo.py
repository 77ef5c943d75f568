"""`tunegate demo`."""

import select
import signal
import sys
import time
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from typing import Annotated

import typer

from gateway.app.demo.accounts import demo_tokens
from gateway.app.demo.stage import running, stage_site
from gateway.app.demo.survey import has_round
from gateway.app.signals import Interruption, on_stop_signals
from gateway.app.sites import with_protocol
from gateway.app.streams import never_wait_for
from gateway.cli.aim_options import AveragingLoops, Style, chosen_aim
from gateway.cli.client import POLL_EVERY, Client
from gateway.cli.common import (
    DEFAULT_STATE,
    AsJson,
    BudgetSize,
    MethodName,
    Protocol,
    SiteFile,
    StateFolder,
    err,
    naming,
)
from gateway.cli.demo_round import choose_unit, show_effect
from gateway.cli.display import finish, save_report, show_plan, show_result
from gateway.cli.http import Connection
from gateway.engine.documents import Session
from gateway.errors import InputError
from gateway.site.loading import load_site
from gateway.store.store import Store

app = typer.Typer()


@app.command()
def demo(
    file: SiteFile = Path("evaporator"),
    protocol: Annotated[Protocol | None, typer.Option(help="The site's own choice by default.")] = None,
    state: StateFolder = DEFAULT_STATE,
    unattended: Annotated[bool, typer.Option("--unattended", help="Give both approvals automatically.")] = False,
    no_sim: Annotated[bool, typer.Option("--no-sim", help="Use a simulator that is already running.")] = False,
    method: MethodName = None,
    budget: BudgetSize = None,
    style: Style = None,
    averaging: AveragingLoops = None,
    as_json: AsJson = False,
) -> None:
    """Start a simulator and the daemon, and run one whole session over the protocol.

    On a site of free-running loops, such as `utilities`, it tunes the worst one that tuning can help.
    """
    aim, site = chosen_aim(style, averaging), load_site(file)
    with naming(file):
        site = with_protocol(site, protocol)
        unit = next((unit for unit in site.units if unit.simulator), None)
        if unit is None:
            raise InputError("simulator: no unit has a [unit.simulator], and the demo runs only on those")
    on_stop_signals(interruption := Interruption())
    errors = never_wait_for("stderr")
    with ExitStack() as stack:
        store = stack.enter_context(closing(Store(state)))
        tokens = stack.enter_context(demo_tokens(store))
        staged = state / "demo-site.toml"
        port = stage_site(site, staged, own_simulator=not no_sim)
        err.print(f"Starting {site.name} over {site.connections[unit.connection].protocol}; logs are in {state}")
        simulator = None if no_sim else stack.enter_context(running(["sim", str(staged)], state / "sim.log"))
        daemon = stack.enter_context(running(["serve", str(staged), "--state", str(state)], state / "daemon.log"))
        if simulator:
            simulator.wait_for("simulator_ready")
        daemon.wait_for("serving")
        client = Client(Connection(f"http://127.0.0.1:{port}", tokens.operator))
        link = f"{client.url}/login/once?code={tokens.link}"
        err.print(f"The console is at {client.url}. This link logs you in, once:\n  {link}", soft_wrap=True)
        _wait_until_ready(client)
        chosen = choose_unit(client, site) if has_round(site) else unit.name
        request = {"unit": chosen, "method": method, "budget": budget} | aim
        planned = Client(Connection(client.url, tokens.engineer)).plan(request)
        result = _run_session(client, planned, tokens.operator, unattended)
        save_report(state / f"report-{result.id}.html", store, result)
        if has_round(site) and result.state == "applied" and not interruption.happened:
            with suppress(KeyboardInterrupt):
                show_effect(client, site, chosen)
                if not unattended and sys.stdin.isatty():
                    err.print("The console stays up. Press Enter to end the demo.")
                    sys.stdin.readline()
    # The unit is restored, so from here on a stalled reader must not keep the process alive against a signal.
    on_stop_signals(signal.SIG_DFL)
    errors.drain()
    if interruption.happened:
        never_wait_for("stdout")
    finish(result, as_json)


def _wait_until_ready(client: Client, patience: float = 15.0) -> None:
    """The link may still be coming up, or an interrupted session being undone."""
    deadline = time.monotonic() + patience
    while time.monotonic() < deadline and any(u["link_problem"] or u["session"] for u in client.call("GET", "/units")):
        time.sleep(POLL_EVERY)


def _run_session(client: Client, session: Session, token: str, unattended: bool) -> Session:
    number = session.id
    try:
        show_plan(session, err)
        session = _decide(client, session, "approve", token, unattended)
        if session.state == "proposed":
            if not unattended:
                show_result(session, err)
            session = _decide(client, session, "accept", token, unattended)
    except KeyboardInterrupt:
        state = client.session(number).state
        if state in ("planned", "running"):
            client.act(number, "reject" if state == "planned" else "stop")
        session = client.follow(number)
    return session


def _decide(client: Client, session: Session, action: str, token: str, unattended: bool) -> Session:
    """Gets one approval, from the terminal or through the API, and follows what it starts."""
    number, digest = session.id, session.plan_hash if action == "approve" else session.proposal_hash
    if unattended:
        client.act(number, action, hash=digest, automatic=True)
        return client.follow(number)
    command = f"TUNEGATE_TOKEN={token} tunegate {action} {number} --url {client.url}"
    typed = f"Type yes to {action} or no to reject, or run" if sys.stdin.isatty() else f"Waiting. To {action}, run"
    err.print(f"{typed}:\n  {command}", soft_wrap=True)
    while client.session(number).changed_at == session.changed_at:
        if not sys.stdin.isatty():
            time.sleep(POLL_EVERY)
        elif select.select([sys.stdin], [], [], POLL_EVERY)[0]:
            if (answer := sys.stdin.readline()).strip().lower() in ("y", "yes"):
                client.act(number, action, hash=digest)
            elif not answer or answer.strip().lower() in ("n", "no"):
                client.act(number, "reject")
    return client.follow(number)
