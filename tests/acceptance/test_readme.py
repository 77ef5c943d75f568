"""The README's commands, in a fresh clone."""

import os
import subprocess

import pytest

from tests.support.docs import ROOT, commands

pytestmark = [pytest.mark.slow, pytest.mark.timeout(1200)]


def test_the_readme_works_in_a_fresh_clone(tmp_path):
    subprocess.run(["git", "clone", "--quiet", ROOT, tmp_path], check=True)
    # The test suite is only looked up here, since CI runs it anyway.
    script = "\n".join(line.replace("make test", "make --dry-run test") for line in commands("README.md"))
    # The variables of the make that runs this test must not reach the one in the clone.
    env = {key: value for key, value in os.environ.items() if key not in ("ARGS", "MAKEFLAGS", "MFLAGS", "MAKELEVEL")}
    done = subprocess.run(
        ["bash", "-e", "-c", script],
        cwd=tmp_path,
        env=env,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        check=False,
    )
    assert done.returncode == 0, done.stderr[-3000:]
    for words in ("is applied", "Measured on the plant", "Predicted by the model", "is proposed", "The chain is whole"):
        assert words in done.stdout
    assert (tmp_path / "tunegate-state" / "report-1.html").is_file()
