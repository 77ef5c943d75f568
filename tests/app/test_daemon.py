"""The simulator and the daemon as separate processes, over real sockets."""

import json
import signal

import pytest

from tests.support.processes import Deployment, tunegate, tunegate_json, wait_for
from tests.support.sites import small_site, write_site


@pytest.mark.slow
def test_a_session_by_the_commands_alone(tmp_path):
    with Deployment(tmp_path, small_site(protocol="modbus")) as site:
        site.start("sim", "serve")
        original = site.held()
        planned = site.run("plan", "rig", "--budget", 4, "--comment", "<b>first</b> try", "--style", "tight")
        assert planned["plan"]["style"] == "tight"
        site.run("approve", planned["id"], "--hash", planned["plan_hash"])
        proposed = site.run("watch", planned["id"])
        assert proposed["outcome"] == "proposed" and site.held() == original
        assert site.run("accept", planned["id"], "--hash", proposed["proposal_hash"])["outcome"] == "applied"
        assert tunegate_json("check", site.file)["settings"] == proposed["proposal"]
        assert site.run("rollback", planned["id"])["state"] == "rolled_back" and site.held() == original
        level = site.run("plan", "rig", "--averaging", "flow,band=4")["plan"]["loops"][0]
        assert (level["goal"], level["band"], level["flow_change"]) == ("averaging", 4, 10)
        assert 'tunegate_sessions_started_total{site="small",unit="rig"} 1.0' in site.http.get("/metrics").text
    logged = [json.loads(line) for line in (tmp_path / "serve.log").read_text().splitlines()]
    head = [line["head"] for line in logged if line["event"] == "audit"][-1]
    assert tunegate_json("audit", "verify", "--state", site.state, "--head", head)["head"] == head


@pytest.mark.parametrize(("protocol", "ending"), [("opcua", signal.SIGINT), ("modbus", signal.SIGTERM)])
def test_a_signal_restores_the_plant(tmp_path, protocol, ending):
    data = small_site(protocol=protocol, method="bo")
    data["unit"][0]["hold"] = 60.0
    with Deployment(tmp_path, data) as site:
        daemon = site.start("sim", "serve")
        original = site.held()
        site.begin()
        wait_for(lambda: any(entry["data"].get("signal") == "rig.flow.gain" for entry in site.api("/audit")))
        daemon.send_signal(ending)
        assert daemon.wait(60) == 0
        assert site.held() == original
    assert "the gateway was shut down" in (tmp_path / "serve.log").read_text()


@pytest.mark.slow
def test_a_session_on_the_wall_clock(tmp_path):
    data = small_site(protocol="modbus", paced=False, method="simc")
    unit = data["unit"][0]
    unit |= {"sample": 0.05, "scan": 0.05, "hold": 6.0, "guards": {"allow_manual_without_watchdog": True}}
    with Deployment(tmp_path, data) as site:
        site.start("sim", "serve")
        original = site.held()
        result = site.ended(site.begin())
        assert result["outcome"] == "proposed", result["reason"]
        assert result["proposal"]["kp"][0][0] == pytest.approx(0.95, rel=0.4)
        assert site.held() == original


@pytest.mark.slow
def test_the_demo_applies_better_settings(tmp_path):
    file = write_site(tmp_path / "site.toml", small_site(budget=4))
    result = tunegate_json("demo", file, "--unattended", "--style", "tight", "--state", tmp_path / "state")
    assert result["plan"]["style"] == "tight" and not result["plan"]["weighted"]
    assert result["outcome"] == "applied" and result["trials"][-1]["cost"] < 0.95
    assert result["prediction"]["cost"]["high"] < 0.6
    assert tunegate("audit", "verify", "--state", tmp_path / "state").returncode == 0


def test_bad_input_exits_2_with_file_key_and_cause(tmp_path):
    data = small_site()
    data["unit"][0]["hold"] = -1.0
    done = tunegate("rehearse", write_site(tmp_path / "bad.toml", data), "--json")
    assert (done.returncode, done.stdout) == (2, "")
    assert "bad.toml: unit[rig].hold: should be greater than 0" in done.stderr


def test_check_says_when_nothing_answers(tmp_path):
    done = tunegate("check", write_site(tmp_path / "site.toml", small_site(protocol="modbus")))
    assert done.returncode == 1 and "connection modbus" in done.stdout
