"""The real daemon is killed, the watchdog restores, the operator acts, and the daemon starts again."""

import asyncio

import pytest

from gateway.app.simulation.site import SimulatedSite
from gateway.site.loading import load_site
from tests.support.processes import Deployment
from tests.support.rig import until
from tests.support.sites import small_site

AUTO = 1
MODE, SETPOINT, OWNER = "rig.flow.mode", "rig.flow.sp", "rig.owner"


@pytest.mark.slow
@pytest.mark.parametrize("protocol", ["opcua", "modbus"])
@pytest.mark.parametrize("mode", ["auto", "manual"], ids=["moves the setpoint", "closes the loop too"])
async def test_a_restart_leaves_alone_what_the_operator_did_after_the_watchdog(tmp_path, protocol, mode):
    landed = []

    def kill_once_simc_has_closed_the_loop(signal, value):
        if (signal, value) == (MODE, AUTO):
            daemon.kill()

    with Deployment(tmp_path, small_site(protocol=protocol, mode=mode, watchdog=1.5)) as deployment:
        plant = SimulatedSite(load_site(deployment.file))
        tuning = {signal: plant.read(signal) for signal in ("rig.flow.gain", "rig.flow.reset")}
        async with plant.serve():
            daemon = await asyncio.to_thread(deployment.start, "serve")
            plant.on_landed = kill_once_simc_has_closed_the_loop
            session = await asyncio.to_thread(deployment.begin, method="simc")
            await until(lambda: daemon.poll() is not None and not plant.read(OWNER))

            plant.write(MODE, AUTO)
            plant.write(SETPOINT, 65.0)
            for count in range(300):
                plant.write("rig.step", count)
            plant.on_landed = lambda *write: landed.append(write)
            await asyncio.to_thread(deployment.start, "serve")
            result = await asyncio.to_thread(deployment.ended, session)

    assert [write for write in landed if ".flow." in write[0]] == []
    assert (plant.read(MODE), plant.read(SETPOINT)) == (AUTO, 65.0)
    assert {signal: plant.read(signal) for signal in tuning} == tuning
    assert result["state"] == "aborted"
