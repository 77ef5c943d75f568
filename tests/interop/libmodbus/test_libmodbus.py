"""The gateway against a controller on libmodbus, and mbpoll against the bundled simulator."""

import re
import subprocess
from pathlib import Path

import pytest

from tests.support.ports import free_port
from tests.support.processes import Deployment, tunegate, tunegate_json
from tests.support.sites import small_site, write_site

pytestmark = pytest.mark.interop
ORIGINAL_TUNING = [40, 600]


def mbpoll(port, options, *written):
    """The values read. Its references count from 1; table 0 is coils, 3 input and 4 holding registers."""
    command = ["mbpoll", "-1", "-o", "5", "-p", str(port), *options.split(), "127.0.0.1", *map(str, written)]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    return [float(value) for value in re.findall(r"^\[\d+\]:\s+(\S+)", done.stdout, re.MULTILINE)]


def held(port):
    """Gain and reset, the setpoint's two registers, and the mode."""
    return mbpoll(port, "-t 4 -r 11 -c 2"), mbpoll(port, "-t 4 -r 1 -c 2"), mbpoll(port, "-t 0 -r 1")


def site_for(port, order="CDAB"):
    loop = {
        "name": "flow",
        "pv_limits": [60.0, 100.0],
        "pv_span": [0.0, 200.0],
        "op_limits": [0.0, 100.0],
        "setpoint_step": 4.0,
        "action": "reverse",
        "form": {"structure": "ideal", "reset": "repeats", "time_unit": "min", "scaling": "span"},
        "tags": {
            "mode": {"address": 1},
            "pv": {"address": 30001},
            "sp": {"address": 40001},
            "op": {"address": 40003},
            "gain": {"address": 40011, "type": "int16", "scale": 0.01},
            "reset": {"address": 40012, "type": "int16", "scale": 0.1},
        },
    }
    plc = {"protocol": "modbus", "host": "127.0.0.1", "port": port, "notation": "modicon", "order": order}
    return {
        "version": 1,
        "name": "foreign",
        "time_unit": "s",
        "server": {"port": free_port()},
        "connection": {"plc": plc},
        "unit": [{"name": "rig", "connection": "plc", "sample": 0.05, "hold": 6.0, "loop": [loop]}],
    }


@pytest.fixture(scope="module")
def program(tmp_path_factory):
    built, source = tmp_path_factory.mktemp("libmodbus") / "server", Path(__file__).with_name("server.c")
    subprocess.run(["cc", "-Wall", "-Wextra", "-o", built, source, "-lmodbus", "-lm"], check=True)
    return built


@pytest.fixture
def plc(program):
    """The port of a running server."""
    port = free_port()
    with subprocess.Popen([program, str(port)], stdout=subprocess.PIPE, text=True) as server:
        try:
            assert server.stdout.readline() == "ready\n"
            yield port
        finally:
            server.kill()


def test_a_whole_session(plc, tmp_path):
    original = held(plc)
    assert original == (ORIGINAL_TUNING, [0, 0x42A0], [1])
    with Deployment(tmp_path, site_for(plc)) as site:
        site.start("serve")
        session = site.begin(budget=3)
        proposed = site.ended(session)
        assert proposed["outcome"] == "proposed", (proposed["reason"], proposed["notes"])
        assert held(plc) == original
        assert proposed["trials"][-1]["cost"] < 0.9

        assert site.run("accept", session, "--hash", proposed["proposal_hash"])["outcome"] == "applied"
        (gain, reset), *rest = held(plc)
        kp, ki = (proposed["proposal"][key][0][0] for key in ("kp", "ki"))
        assert [gain, reset] != ORIGINAL_TUNING and tuple(rest) == original[1:]
        # A PV span of 200 against an output span of 100 halves the gain.
        assert (gain, reset) == pytest.approx((100 * 2 * kp, 10 * 60 * ki / kp), abs=1e-6)

        assert site.run("rollback", session)["state"] == "rolled_back"
        assert held(plc) == original


def test_check_reads_the_vendor_form(plc, tmp_path):
    settings = tunegate_json("check", write_site(tmp_path / "site.toml", site_for(plc)))["settings"]
    assert (settings["kp"][0][0], settings["ki"][0][0]) == pytest.approx((0.2, 0.2))


@pytest.mark.parametrize("order", ["ABCD", "BADC", "DCBA"])
def test_check_catches_a_wrong_byte_order(plc, tmp_path, order):
    done = tunegate("check", write_site(tmp_path / "site.toml", site_for(plc, order)))
    said = " ".join(done.stdout.split())
    assert done.returncode == 1 and "rig.flow.sp reads" in said and "byte order" in said


def test_mbpoll_reads_and_writes_the_simulator(tmp_path):
    data = small_site(protocol="modbus")
    tags, port = data["unit"][0]["loop"][0]["tags"], data["connection"]["modbus"]["port"]
    tags["pv"].update(area="input", address=100, order="CDAB")
    tags["sp"].update(address=100)
    tags["gain"].update(address=110, type="int16", scale=0.001)
    tags["mode"].update(area="coil", address=0)
    with Deployment(tmp_path, data) as site:
        site.start("sim")
        assert mbpoll(port, "-t 3:float -r 101") == pytest.approx([50], abs=0.1)
        assert mbpoll(port, "-t 4 -r 101 -c 2") == [0x4248, 0]
        assert (mbpoll(port, "-t 4 -r 111"), mbpoll(port, "-t 0 -r 1")) == ([250], [1])

        mbpoll(port, "-t 4 -r 101", 0x424E, 0)
        mbpoll(port, "-t 4 -r 111", 300)
        mbpoll(port, "-t 0 -r 1", 0)
        now = site.held()
        assert [now[f"rig.flow.{role}"] for role in ("sp", "gain", "mode")] == pytest.approx([51.5, 0.3, 0])
        with pytest.raises(subprocess.CalledProcessError) as refusal:
            mbpoll(port, "-t 4 -r 500")
        assert "Illegal data address" in refusal.value.stderr
