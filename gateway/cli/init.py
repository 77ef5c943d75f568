"""`tunegate init`."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from gateway.cli.common import Protocol
from gateway.cli.new_files import write_new

app = typer.Typer()

SITE = """\
# One loop, to start with. Every address, limit and time below is an example: replace it with your plant's.
# Next steps:
{steps}
version = 1
name = "plant"
time_unit = "s"  # of plain numbers; a time may also be text, such as "2 min"

[connection.plc]
{connection}
[[unit]]
name = "unit1"
connection = "plc"
sample = "1 s"  # how often the gateway reads
scan = "1 s"    # how often the controller executes
hold = "2 min"  # how long the loop takes to settle after a step; it sets the pace of the test

[unit.tuning]
budget = 6  # experiments, the test for identification and the confirmation included
# style = "balanced"  # aims at a peak sensitivity (Ms) of 1.6; "gentle" at 1.3, "tight" at 1.9
# limits = true  # Ms at most 2, little noise at the valve, no loop worse; false only to reproduce a paper
# max_loop_loss = 0.1  # how much any loop's error may grow

# Optional. heartbeat and owner go together: they let the controller restore the loop if the gateway dies.
[unit.tags]
# heartbeat = {heartbeat}  # a counter that the gateway keeps moving
# owner = {owner}  # 0 when free; keeps a second gateway out
# interlock = {interlock}  # any value but 0 stops a session

[[unit.loop]]
name = "loop1"
pv_limits = [30.0, 70.0]  # a PV outside these stops the experiment and restores the loop
op_limits = [0.0, 100.0]
pv_span = [0.0, 100.0]    # the transmitter's range
setpoint_step = 2.0       # the test moves the setpoint by at most this, in PV units
action = "reverse"        # the output falls as the PV rises; "direct" if it rises
# setpoint_tracking = true  # if the setpoint follows the PV in manual
# For a surge tank: the smoothest output that keeps the level in a band, instead of the least error.
# goal = "averaging"
# band = 10.0         # how far the level may stray from its setpoint, in PV units
# flow_change = 10.0  # the upset to ride out, as the move of the output that balances it
# A wrong form makes a good tuning dangerous. Name your block's preset from docs/vendor-forms.md instead:
# form = "<preset>"
form = {{ structure = "ideal", proportional = "gain", reset = "time", time_unit = "s", auto = 1, manual = 0 }}

# A tag that is not in engineering units needs a scale: value = raw * scale + offset. For tenths in a register:
# pv = {{ address = 40001, type = "int16", scale = 0.1 }}
[unit.loop.tags]
pv = {pv}
sp = {sp}
op = {op}
mode = {mode}
gain = {gain}
reset = {reset}
# derivative = {derivative}  # map it if the block has one, so that it is accounted for
"""
CONNECTIONS = {
    Protocol.OPCUA: """\
protocol = "opcua"
url = "opc.tcp://plc.example:4840"
# Signed and encrypted; docs/opcua.md has every key. Paths are relative to this file.
certificate = "pki/client.der"
private_key = "pki/client-key.pem"
server_certificate = "pki/server.der"
user = "tunegate"
password_env = "PLC_PASSWORD"  # the variable that holds the password; or password_file = "PATH"
""",
    Protocol.MODBUS: """\
# Modbus has no encryption and no login: keep it on a protected network.
protocol = "modbus"
host = "plc.example"
port = 502
unit_id = 1
notation = "modicon"  # 40001 is the first holding register; "wire" counts from 0
order = "ABCD"        # of a float's bytes; or CDAB, BADC, DCBA
""",
}
STEPS = {
    Protocol.OPCUA: (
        "Set url and user in {file}, and put the password in PLC_PASSWORD.",
        "tunegate cert create {pki}    (then have the server trust client.der)",
        "tunegate cert show {file}",
        "tunegate cert pin {file} --fingerprint DIGITS    (as read on the server itself)",
        "tunegate browse {file} --filter TEXT    (then fill in the tags, limits and form)",
        "tunegate check {file}",
    ),
    Protocol.MODBUS: ("Fill in the host, addresses, limits and form in {file}.", "tunegate check {file}"),
}
FLOATS = ("pv", "sp", "op", "gain", "reset", "derivative")
INTEGERS = ("mode", "heartbeat", "owner", "interlock")


def _example_tags(protocol: Protocol) -> dict[str, str]:
    if protocol is Protocol.OPCUA:
        return {role: f"'nsu=urn:example:plc;s=loop1.{role}'" for role in FLOATS + INTEGERS}
    kinds = dict.fromkeys(FLOATS, "float32") | dict.fromkeys(INTEGERS, "int16")
    return {role: f'{{ address = {40001 + 2 * i}, type = "{kinds[role]}" }}' for i, role in enumerate(kinds)}


def _steps(protocol: Protocol, file: Path) -> list[str]:
    paths = {"file": shlex.quote(str(file)), "pki": shlex.quote(str(file.parent / "pki"))}
    return [f"{number}. {step.format(**paths)}" for number, step in enumerate(STEPS[protocol], start=1)]


@app.command()
def init(
    file: Annotated[Path, typer.Argument(metavar="SITE", help="The file to write.")] = Path("site.toml"),
    protocol: Annotated[Protocol, typer.Option(help="How the controller is reached.")] = Protocol.OPCUA,
) -> None:
    """Write a commented site file for a first loop."""
    comments = "".join(f"#   {step}\n" for step in _steps(protocol, Path("site.toml")))
    text = SITE.format(steps=comments, connection=CONNECTIONS[protocol], **_example_tags(protocol))
    write_new(file, text.encode())
    print(f"Wrote {file}. Next:", *_steps(protocol, file), sep="\n  ")
