"""The installed package, away from the checkout."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
pytestmark = [pytest.mark.slow, pytest.mark.timeout(900)]


def run(*command, cwd):
    done = subprocess.run(list(map(str, command)), cwd=cwd, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr[-3000:]
    return done.stdout


@pytest.mark.parametrize(("source", "protocol"), [("wheel", "opcua"), ("git", "modbus")])
def test_the_demo_runs_from_an_installation(tmp_path, source, protocol):
    run(sys.executable, "-m", "venv", "env", cwd=tmp_path)
    pip = (tmp_path / "env/bin/pip", "--quiet")
    package = f"git+{ROOT.as_uri()}"
    if source == "wheel":
        run(*pip, "wheel", "--no-deps", ROOT, cwd=tmp_path)
        package = next(tmp_path.glob("tunegate-*.whl"))
    run(*pip, "install", package, cwd=tmp_path)
    demo = (tmp_path / "env/bin/tunegate", "demo", "--unattended", "--json", "--protocol", protocol)
    result = json.loads(run(*demo, cwd=tmp_path))
    assert result["outcome"] == "applied" and result["trials"][-1]["cost"] < 0.85
