"""Drives a simulated site by hand."""

from pathlib import Path

import numpy as np

from gateway.app.simulation.site import SimulatedSite
from gateway.site.loading import parse_site
from tests.support.sites import small_site


class Rig:
    """The first unit of a site. Signals are named without the unit."""

    def __init__(self, data, seed=None):
        self.site = parse_site(data, Path("site.toml"))
        self.simulated = SimulatedSite(self.site, seed)
        self.unit = self.site.units[0]

    def __getitem__(self, signal):
        return self.simulated.read(f"{self.unit.name}.{signal}")

    def __setitem__(self, signal, value):
        self.simulated.write(f"{self.unit.name}.{signal}", value)

    def run(self, samples, *signals):
        """One trace for each signal."""
        rows = []
        for _ in range(samples):
            self["step"] += 1
            rows.append([self[signal] for signal in signals])
        return np.array(rows).T


def quiet_site(loops=1, **simulator):
    data = small_site(loops, noise=0.0)
    data["unit"][0]["simulator"].update(simulator)
    return data


def loop_of(data, index=0):
    return data["unit"][0]["loop"][index]


def node(name):
    return f"ns=2;s={name}"
