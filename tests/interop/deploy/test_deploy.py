"""The files in deploy/, as systemd, Compose and pip read them."""

import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from packaging.utils import parse_wheel_filename

from tests.support.ports import free_port
from tests.support.processes import Deployment, tunegate_json, wait_for
from tests.support.sites import small_site

pytestmark = pytest.mark.interop
DEPLOY = Path(__file__).parents[3] / "deploy"


def run(*command, **variables):
    environment = os.environ | variables
    return subprocess.run(list(map(str, command)), capture_output=True, text=True, env=environment, check=False)


def health(port):
    return run(sys.executable, DEPLOY / "healthcheck.py", TUNEGATE_HEALTH_PORT=str(port))


def settings(site):
    """Of the unit under test. Simulated operators and a cascade move the others' tags."""
    units = tunegate_json("check", site.file)["units"]
    (unit,) = (each for each in units if each["name"] == "FIC102")
    moving = (".pv", ".op", ".heartbeat")
    return {tag["signal"]: tag["value"] for tag in unit["tags"] if not tag["signal"].endswith(moving)}


@pytest.mark.parametrize("serial", [False, True])
def test_systemd_accepts_the_unit(tmp_path, serial):
    unit = tmp_path / "tunegate.service"
    # The program has to exist.
    unit.write_text((DEPLOY / unit.name).read_text().replace("/opt/tunegate", sys.prefix))
    if serial:
        (tmp_path / "tunegate.service.d").mkdir()
        (tmp_path / "tunegate.service.d/serial.conf").write_text((DEPLOY / "serial.conf").read_text())
    done = run("systemd-analyze", "verify", unit)
    # A misspelt key is only a warning.
    assert done.returncode == 0 and "tunegate" not in done.stderr, done.stderr


def test_compose_accepts_the_stack_only_with_a_password():
    command = ("docker-compose", "--file", DEPLOY / "compose.yaml", "config")
    refused = run(*command, GRAFANA_PASSWORD="")
    assert refused.returncode and "choose a password" in refused.stderr
    done = run(*command, GRAFANA_PASSWORD="only for this test")
    assert done.returncode == 0, done.stderr
    assert "ports:" not in done.stdout
    assert "GF_SERVER_HTTP_ADDR: 127.0.0.1" in done.stdout and "listen-address=127.0.0.1:9090" in done.stdout
    mounted = [line.split("- ")[1].split(":")[0] for line in done.stdout.splitlines() if line.endswith(":ro")]
    assert mounted and all(Path(path).exists() for path in mounted)


def test_the_stacks_site_starts_a_session_and_restores_on_stop(tmp_path):
    (file,) = set(re.findall(r"- (\S+):/etc/tunegate/site.toml", (DEPLOY / "compose.yaml").read_text()))
    data = tomllib.loads((DEPLOY / file).read_text(encoding="utf-8"))
    assert "server" not in data, "Prometheus expects the default address"
    data["server"], data["connection"]["plc"]["port"] = {"port": free_port()}, free_port()
    data["connection"]["opcua"]["url"] = f"opc.tcp://127.0.0.1:{free_port()}"
    with Deployment(tmp_path, data) as site:
        daemon = site.start("sim", "serve")
        assert health(data["server"]["port"]).returncode == 0
        original = settings(site)
        site.begin("FIC102")
        wait_for(lambda: any(entry["data"].get("signal") == "FIC102.FIC102.sp" for entry in site.api("/audit")))
        daemon.terminate()
        assert daemon.wait(60) == 0 and settings(site) == original
        assert health(data["server"]["port"]).returncode == 1


def test_the_health_check_passes_with_tls(tmp_path):
    certificate, key, data = tmp_path / "web.pem", tmp_path / "web.key", small_site(protocol="modbus")
    request = ("openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-subj", "/CN=gateway.example")
    run(*request, "-out", certificate, "-keyout", key).check_returncode()
    data["server"] |= {"tls_certificate": str(certificate), "tls_key": str(key)}
    with Deployment(tmp_path, data) as site:
        site.spawn("serve").wait_for("serving")
        done = health(data["server"]["port"])
        assert done.returncode == 0, done.stderr


def test_the_folder_of_wheels_is_all_pinned_and_enough(tmp_path):
    made = run("bash", DEPLOY / "make-wheels.sh", tmp_path, PYTHON=sys.executable)
    assert made.returncode == 0, made.stderr
    pins = (DEPLOY / "constraints.txt").read_text() + (DEPLOY.parent / "pyproject.toml").read_text()
    wheels = [parse_wheel_filename(wheel.name)[:2] for wheel in tmp_path.glob("*.whl")]
    assert [name for name, version in wheels if f"{name}=={version}" not in pins] == ["tunegate"]
    # `make image` does the real install.
    install = (sys.executable, "-m", "pip", "--isolated", "install", "--dry-run", "--ignore-installed")
    done = run(*install, "--no-index", "--find-links", tmp_path, "tunegate")
    assert done.returncode == 0, done.stderr
