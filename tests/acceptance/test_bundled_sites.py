"""Every bundled site on both protocols, the evaporator's figures, and the demo against a running simulator."""

import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from benchmarks.sessions import score
from gateway.app.demo.stage import stage_site
from gateway.app.simulation.site import SimulatedSite
from gateway.app.sites import ports_for, with_protocol
from gateway.engine.planning.inspection import inspect
from gateway.links.channel import Channel
from gateway.links.unit_io import UnitIO
from gateway.site.loading import bundled_folder, load_site
from tests.support.processes import Deployment, tunegate_json, wait_for
from tests.support.sites import small_site

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("path", sorted(bundled_folder().glob("*.toml")), ids=lambda path: path.stem)
async def test_it_is_served_and_read_on_both_protocols(path, tmp_path):
    stage_site(load_site(path), tmp_path / "site.toml", own_simulator=True)
    site = load_site(tmp_path / "site.toml")
    async with SimulatedSite(site).serve():
        for protocol in ("opcua", "modbus"):
            chosen = with_protocol(site, protocol)
            [(name, port)] = ports_for(chosen).items()
            seen = await inspect(UnitIO(chosen, chosen.units[0], Channel(name, port)))
            await port.close()
            stated = np.array(site.units[0].simulator.kp)
            assert seen["problems"] == []
            assert np.allclose(seen["settings"]["kp"], stated if stated.ndim == 2 else np.diag(stated))


@pytest.mark.timeout(1800)
def test_the_evaporator_gets_a_signable_gain_within_a_day():
    scores = [score(load_site(Path("evaporator")), seed=seed) for seed in range(10)]
    falls = [each.fall for each in scores]
    assert np.median(falls) >= 0.3 and min(falls) >= 0.23
    assert [each.review.objections for each in scores] == [[]] * 10
    assert max(each.plant_time for each in scores) <= 24 * 60
    assert max(each.review.trial_ms for each in scores) <= 3


def test_the_demo_uses_a_running_simulator_and_ctrl_c_restores_it(tmp_path):
    data = small_site(budget=3)
    data["unit"][0]["hold"] = 120.0
    with Deployment(tmp_path, data) as site:
        site.start("sim")
        original, state = site.held(), tmp_path / "demo"
        demo = ("demo", site.file, "--no-sim", "--unattended", "--protocol", "modbus", "--state", state)
        with subprocess.Popen([sys.executable, "-m", "gateway", *demo]) as process:
            log = state / "daemon.log"
            wait_for(lambda: log.exists() and '"signal": "rig.flow.gain"' in log.read_text())
            process.send_signal(signal.SIGINT)
        assert process.returncode == 1 and site.held() == original
        applied = tunegate_json(*demo)
        assert applied["outcome"] == "applied" and tunegate_json("check", site.file)["settings"] == applied["proposal"]
