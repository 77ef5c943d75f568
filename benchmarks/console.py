"""How long a session with a million samples takes to open, beside one of the usual size.

python -m benchmarks.console
"""

import tempfile
import time
import tomllib
from contextlib import closing
from pathlib import Path

import numpy as np

from gateway.app.log_setup import configure_logging
from gateway.site.loading import bundled_folder
from gateway.store.store import Store
from gateway.tuning.trace import Trace
from tests.support.browser import browser_page, drawn, log_in
from tests.support.ports import free_port
from tests.support.processes import Deployment

PEAK = 77.0


def main() -> None:
    configure_logging("error")
    data = tomllib.loads((bundled_folder() / "evaporator.toml").read_text())
    data["server"], data["connection"] = {"port": free_port()}, {"opcua": data["connection"]["modbus"]}
    with tempfile.TemporaryDirectory() as folder, Deployment(Path(folder), data) as site, browser_page() as page:
        site.start("sim", "serve")
        session = site.ended(site.begin("evaporator", budget=3))["id"]
        log_in(page, site)
        for samples in (None, 1_000_000):
            with closing(Store(site.state)) as store:
                trace = store.traces.load(session, 0.2, 3)
                if samples:
                    trace = Trace(0.2, np.resize(trace.data, (samples, 5, 3)))
                    trace.pv[654_321, 2] = PEAK
                    store.traces.save(session, trace, 0)
            times = []
            for _ in range(3):
                started = time.perf_counter()
                page.goto(f"{site.url}/sessions/{session}")
                drawn(page, "trend-pv-2")
                times.append(time.perf_counter() - started)
            highest = page.evaluate("Math.max(...document.getElementById('trend-pv-2').data[0].y)")
            kept = np.isclose(highest, trace.pv[:, 2].max())
            print(f"{len(trace):9} samples: trend drawn in Chromium after {np.median(times):.2f} s; peak kept: {kept}")


if __name__ == "__main__":
    main()
