"""Rules of the layout that import-linter cannot state."""

import ast
import json
import subprocess
import sys

import pytest

from gateway.cli.main import COMMANDS
from tests.support.docs import ROOT

PASSES_WRITES_ON = {"links/channel.py", "app/simulation/memory_port.py"}
"""Ports themselves."""


def awaited_writes(source):
    """A port's write is the only one that is a coroutine, so it is awaited, or reached through a port or channel."""
    for node in ast.walk(ast.parse(source)):
        call = node.value.func if isinstance(node, ast.Await) and isinstance(node.value, ast.Call) else None
        if getattr(call, "attr", None) == "write" or (
            getattr(node, "attr", None) == "write" and ast.unparse(node.value).endswith(("port", "channel"))
        ):
            yield node.lineno


@pytest.mark.parametrize("source", ["async def f(p): await p.write(1)", "create_task(unit.channel.write(1))"])
def test_the_check_sees_a_write(source):
    assert list(awaited_writes(source))


def test_only_engine_writing_calls_a_ports_write():
    package = ROOT / "gateway"
    writing = {
        str(file.relative_to(package)) for file in package.rglob("*.py") if any(awaited_writes(file.read_text()))
    }
    assert {name for name in writing - PASSES_WRITES_ON if not name.startswith("links/opcua/")} == {
        "engine/writing/writer.py"
    }


@pytest.mark.parametrize("arguments", [["--help"], ["stop", "1"]])
def test_help_and_stop_import_nothing_heavy(arguments):
    script = f"""
import json, sys
from gateway.cli.main import main
sys.argv[1:] = {arguments}
try:
    main()
except SystemExit:
    print(json.dumps(list(sys.modules)))
"""
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, cwd=ROOT, env={}, check=True)
    modules = set(json.loads(run.stdout.splitlines()[-1]))
    assert "gateway.cli.main" in modules and not modules & {"numpy", "gateway.engine", "structlog", "sqlite3"}


def test_every_command_module_is_listed():
    defining = {file for file in (ROOT / "gateway/cli").rglob("*.py") if "typer.Typer()" in file.read_text()}
    assert defining == {ROOT / f"gateway/cli/{module.replace('.', '/')}.py" for module, _ in COMMANDS.values()}
