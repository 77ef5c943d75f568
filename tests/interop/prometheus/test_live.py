"""A real Prometheus, with the shipped config, scrapes two plant areas whose units and loops have the same names."""

import json
import re
import shutil
import subprocess
import sys
import time
from contextlib import closing, contextmanager
from dataclasses import asdict
from pathlib import Path

import httpx
import pytest

from gateway.engine.states import State
from gateway.store.store import Store
from gateway.tuning.health.assessment import Health
from tests.support.ports import free_port
from tests.support.processes import Deployment, wait_for
from tests.support.sites import small_site, write_site

pytestmark = pytest.mark.interop
DEPLOY = Path(__file__).parents[3] / "deploy"
DASHBOARDS = {path.stem: json.loads(path.read_text()) for path in (DEPLOY / "grafana/dashboards").glob("*.json")}
# Taken as a regular expression, the first name would match both.
DEMO, CYCLING = "North.*", 'North "B" (2)'
UNIT, LOOP = 'Ann\'s "rig" [1]+', "flow\\m³/h $1|{x}"
SHOWN_FOR = {"site": [DEMO, CYCLING], "loop": [CYCLING], "session": [DEMO]}
PATIENCE = 90.0


def area(name, **options):
    data = small_site(protocol="modbus", **options) | {"name": name}
    unit = data["unit"][0]
    unit["name"], unit["loop"][0]["name"] = UNIT, LOOP
    unit["simulator"]["element"][0] |= {"pv": LOOP, "op": LOOP}
    return data


@contextmanager
def process(log, *command):
    with log.open("wb") as file, subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=file, stderr=file) as child:
        try:
            yield
        finally:
            child.terminate()


@contextmanager
def demo(folder):
    """Approves the demo's session, which then runs and waits with its proposal. Yields its URL."""
    file, log = write_site(folder / "site.toml", area(DEMO, budget=3)), folder / "demo.log"
    with process(log, sys.executable, "-m", "gateway", "demo", file, "--state", folder / "state"):
        found = wait_for(lambda: re.search(r"TOKEN=(\S+) tunegate approve (\d+) --url (\S+)\n", log.read_text()))
        token, number, url = found.groups()
        session, headers = f"{url}/api/v1/sessions/{number}", {"Authorization": f"Bearer {token}"}
        plan_hash = httpx.get(session, headers=headers, timeout=30).json()["plan_hash"]
        httpx.post(f"{session}/approve", json={"hash": plan_hash}, headers=headers, timeout=30).raise_for_status()
        yield url


@contextmanager
def cycling_gateway(folder):
    """A free-running loop with far too much gain, since a paced one is never judged. Yields its URL."""
    data = area(CYCLING, paced=False) | {"monitor": {"period": "0.2 s"}}
    data["unit"][0]["hold"] = 5.0
    data["unit"][0]["simulator"]["kp"] = [5.0]
    with Deployment(folder, data) as site:
        # An earlier change to compare with. A real one would take minutes on the wall clock.
        with closing(Store(site.state)) as store:
            earlier = store.sessions.create(UNIT, State.APPLIED, {"time_unit": "s"})
            store.acceptances.save(earlier, {LOOP: asdict(Health(samples=100, mean_abs_error=1.0))})
        site.start("sim", "serve")
        yield site.url


@contextmanager
def scraping(folder, urls):
    config, address = shutil.copytree(DEPLOY / "prometheus", folder / "config"), f"127.0.0.1:{free_port()}"
    (config / "targets.yml").write_text(json.dumps([{"targets": [url.removeprefix("http://") for url in urls]}]))
    options = [f"--config.file={config}/prometheus.yml", f"--storage.tsdb.path={folder}/data"]
    with (
        process(folder / "prometheus.log", "prometheus", *options, f"--web.listen-address={address}"),
        httpx.Client(base_url=f"http://{address}/api/v1", timeout=30) as client,
    ):
        wait_for(lambda: "Server is ready" in (folder / "prometheus.log").read_text())
        yield client


def ask(prometheus, path, **parameters):
    response = prometheus.get(path, params=parameters)
    assert response.is_success, (parameters, response.text)
    return response.json()["data"]


def interpolate(query, chosen):
    """Fills in variables as Grafana's `regex` format does."""

    def pattern(match):
        values = [re.sub(r"[][\\^$*+?.()|{}/]", r"\\\g<0>", each) for each in chosen[match[1]]]
        return values[0] if len(values) == 1 else f"({'|'.join(values)})"

    return re.sub(r"\$\{(\w+):regex\}", pattern, query.replace("$__rate_interval", "1m").replace("$__range", "3h"))


def sites_by_query(prometheus, dashboard, sites):
    """The `site` label of each series that each query returns."""
    chosen = {"site": sites, "unit": [UNIT], "loop": [LOOP]}
    queries = [interpolate(target["expr"], chosen) for panel in dashboard["panels"] for target in panel["targets"]]
    return {
        query: [each["metric"].get("site") for each in ask(prometheus, "/query", query=query)["result"]]
        for query in queries
    }


def check_queries(prometheus):
    """Each returns data, and of the chosen site only."""

    def empty():
        found = (sites_by_query(prometheus, DASHBOARDS[name], sites) for name, sites in SHOWN_FOR.items())
        return [query for each in found for query, sites in each.items() if not sites]

    assert set(DASHBOARDS) == set(SHOWN_FOR)
    deadline = time.monotonic() + PATIENCE
    while (missing := empty()) and time.monotonic() < deadline:
        time.sleep(2)
    assert missing == []
    for dashboard in DASHBOARDS.values():
        for site in (DEMO, CYCLING):
            found = sites_by_query(prometheus, dashboard, [site])
            assert {query: sites for query, sites in found.items() if set(sites) - {site}} == {}


def check_metrics(url):
    text = httpx.get(f"{url}/metrics", timeout=30).raise_for_status().content
    done = subprocess.run(["promtool", "check", "metrics"], input=text, capture_output=True, check=False)
    assert done.returncode == 0, done.stderr
    # A query with `or` returns data even if one side is misspelt.
    queried = set(re.findall(r"tunegate_\w+", json.dumps(DASHBOARDS)))
    assert queried <= set(re.findall(r"# TYPE (\w+)", text.decode()))


def check_variables(prometheus, dashboard):
    """Each offers the names as they were written."""
    offers = {"site": {DEMO, CYCLING}, "unit": {UNIT}, "loop": {LOOP}}
    for variable in dashboard["templating"]["list"]:
        selector, label = re.fullmatch(r"label_values\((.+), (\w+)\)", variable["query"]).groups()
        for site in offers["site"]:
            match = {"match[]": interpolate(selector, {"site": [site], "unit": [UNIT]})}
            assert set(ask(prometheus, f"/label/{label}/values", **match)) == offers[variable["name"]]


def check_rules(prometheus):
    """Each alert says what to do, and reads metrics that exist."""
    rules = [rule for group in ask(prometheus, "/rules")["groups"] for rule in group["rules"]]
    assert all({"summary", "action"} <= set(rule["annotations"]) for rule in rules if rule["type"] == "alerting")
    used = {name for rule in rules for name in re.findall(r"tunegate[_:]\w+", rule["query"])}
    assert used and used <= set(ask(prometheus, "/label/__name__/values"))


def test_two_areas_share_one_prometheus_and_one_set_of_dashboards(tmp_path_factory):
    """One test, so that parallel workers do not each start all the processes."""
    folder = tmp_path_factory.mktemp
    with (
        cycling_gateway(folder("cycling")) as cycling_url,
        demo(folder("demo")) as demo_url,
        scraping(folder("prometheus"), [cycling_url, demo_url]) as prometheus,
    ):
        wait_for(lambda: ask(prometheus, "/query", query='tunegate_session_state{state="proposed"} == 1')["result"])
        check_queries(prometheus)
        for dashboard in DASHBOARDS.values():
            check_variables(prometheus, dashboard)
        check_rules(prometheus)
        check_metrics(cycling_url)
        check_metrics(demo_url)
