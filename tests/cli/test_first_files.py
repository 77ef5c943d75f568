"""`init` and `cert create`."""

import re

import pytest
from typer.testing import CliRunner

from gateway.cli.main import app
from gateway.links.opcua.certificates import application_uri, load_identity
from gateway.site.loading import load_site


def run(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)))


@pytest.mark.parametrize("protocol", ["opcua", "modbus"])
def test_init_writes_a_valid_file_once(tmp_path, protocol):
    file = tmp_path / "site.toml"
    assert run("init", file, "--protocol", protocol).exit_code == 0
    assert load_site(file).connections["plc"].protocol == protocol
    file.write_text(re.sub(r"# (heartbeat|owner|interlock|derivative) =", r"\1 =", file.read_text()))
    assert "never overwritten" in str(run("init", file).exception)
    assert load_site(file).units[0].tags.owner


def test_init_states_no_weights_and_its_commented_aim_is_valid(tmp_path):
    run("init", file := tmp_path / "site.toml")
    assert "weights" not in load_site(file).units[0].loops[0].model_fields_set
    keys = "style|limits|max_loop_loss|goal|band|flow_change"
    text, count = re.subn(rf"(?m)^# ({keys}) =", r"\1 =", file.read_text())
    file.write_text(text)
    unit = load_site(file).units[0]
    assert (count, unit.tuning.style, unit.loops[0].goal, unit.loops[0].band) == (6, "balanced", "averaging", 10)


def test_paths_are_relative_to_the_site_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run("init", "plant/site.toml")
    file = (tmp_path / "plant/site.toml").relative_to(tmp_path)
    assert load_site(file).connections["plc"].certificate == tmp_path / "plant/pki/client.der"


def test_a_key_is_private_and_never_replaced(tmp_path):
    certificate, key = tmp_path / "client.der", tmp_path / "client-key.pem"
    assert run("cert", "create", tmp_path, "--uri", "urn:plant:gateway").exit_code == 0
    assert key.stat().st_mode & 0o777 == 0o600
    assert application_uri(load_identity(certificate, key)[0]) == "urn:plant:gateway"
    before = key.read_bytes()
    certificate.unlink()
    assert "never overwritten" in str(run("cert", "create", tmp_path).exception)
    assert key.read_bytes() == before and not certificate.exists()
