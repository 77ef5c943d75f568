"""An operator who moves a setpoint, on a unit that the gateway may only read."""

import itertools

from tests.support.sites import UNIT, small_site

HOLD_SCANS = 150


def watched_site(**options):
    """The gateway may read the small site's unit and no more. The test runs its scans."""
    data = small_site(**options) | {"monitor": {"period": 0.1}}
    (unit,) = data["unit"]
    unit["simulator"]["fault"] = [{"kind": "read_only"}]
    for loop in unit["loop"]:
        loop["form"] |= {"structure": "ideal", "proportional": "band", "scaling": "span", "reset": "time"}
        loop |= {"pv_span": [0.0, 100.0], "load_step": 0.0}
        del loop["tags"]["weight"], loop["tags"]["load"], loop["tags"]["period"]
    return data


def show_monitor(rig, scans):
    """As the poller would, with no clock."""
    for _ in range(scans):
        rig.plant.advance(UNIT, 1)
        for each in rig.gateway.monitor.loops:
            each.take([rig.plant.read(signal) for signal in each.signals], held=False)


def operate(rig, moves):
    for _, setpoint in zip(range(moves), itertools.cycle((52.0, 49.0, 51.5, 50.0)), strict=False):
        show_monitor(rig, 40)
        rig["flow.sp"] = setpoint
        show_monitor(rig, HOLD_SCANS + 5)
