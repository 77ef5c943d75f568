import json
import subprocess
import sys

import pytest
import tomli_w

from tests.support.docs import ROOT
from tests.support.sites import small_site

REGISTERED = """
from gateway.methods.registry import METHODS
from tests.methods.scaled_gains import METHOD
METHODS["scaled"] = METHOD
from gateway.cli.main import main
main()
"""


def test_one_file_and_one_registration_give_a_method_with_options_and_a_report(tmp_path):
    data, site, report = small_site(), tmp_path / "site.toml", tmp_path / "report.html"
    data["unit"][0]["method"] = {"scaled": {"factor": 1.5}}
    site.write_text(tomli_w.dumps(data))
    arguments = ["rehearse", site, "--method", "scaled", "--report", report, "--json"]
    run = subprocess.run([sys.executable, "-c", REGISTERED, *arguments], capture_output=True, cwd=ROOT, check=True)
    result = json.loads(run.stdout)
    assert result["outcome"] == "proposed" and "Method scaled" in report.read_text()
    assert result["proposal"]["kp"][0][0] == pytest.approx(1.5 * result["baseline"]["kp"][0][0])
