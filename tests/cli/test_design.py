import json
import tomllib

import numpy as np
import pytest
from typer.testing import CliRunner

from gateway.cli.main import app
from gateway.errors import InputError
from gateway.site.loading import bundled_folder
from tests.support.sites import write_site

TABLE_1 = {
    "kp": [[0.967, 0.337, 0.008], [-0.004, -0.444, -0.006], [-3.764, -8.831, 8.156]],
    "ki": [[0.153, 0.038, -0.000203], [0.021, -0.0864, -0.001], [0.144, -0.386, 3.545]],
    "kd": [[0.177, 0.08, 0.005], [0.322, -0.979, -0.014], [-0.703, -1.365, 3.99]],
}


def design(*arguments):
    result = CliRunner().invoke(app, ["design", *map(str, arguments)], catch_exceptions=False)
    assert result.exit_code == 0
    return result.stdout


def test_the_column_gets_the_papers_gains_and_indices_but_no_certificate():
    result = json.loads(design("config/column-lqr.toml", "--json"))
    for name, gains in TABLE_1.items():
        assert result["proposal"][name] == pytest.approx(np.array(gains), rel=0.01, abs=0.001)
    assert result["indices"]["iy"] == pytest.approx([94.25, 43.98, 133.2], rel=0.01)
    assert result["indices"]["phi"] == pytest.approx(2.037, rel=0.01)
    assert not result["certified"] and 0 < result["disk_margin"] < 0.4
    assert all(np.count_nonzero(result["diagonal"]["settings"][name]) == 3 for name in TABLE_1)


def test_the_reactors_design_is_shown_as_certified(capsys):
    assert "Certified: the disk margin" in design("cstr-lqr") + capsys.readouterr().out


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda unit: unit.pop("model"), r"model: is required"),
        (lambda unit: unit.pop("method"), r"method.lqr: is required"),
        (lambda unit: unit["method"]["lqr"].pop("integral"), "give proportional and integral"),
        (lambda unit: unit["method"]["lqr"]["derivative"].update(q=[1.0]), "derivative.q: needs one entry for each"),
        (lambda unit: unit["method"]["lqr"]["integral"].update(log_r=[1, 1, 400]), "power of ten"),
        (lambda unit: unit["method"]["lqr"].update(delay_lags=[[1.0]] * 3), r"delay_lags\[1\]"),
    ],
)
def test_bad_input_names_the_file_and_the_key(tmp_path, spoil, message):
    data = tomllib.loads((bundled_folder() / "column-lqr.toml").read_text(encoding="utf-8"))
    spoil(data["unit"][0])
    with pytest.raises(InputError, match=f"site.toml: .*{message}"):
        design(write_site(tmp_path / "site.toml", data))
