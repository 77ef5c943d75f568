"""The files in deploy/, as promtool and Grafana's schema judge them."""

import json
import re
import subprocess
from pathlib import Path

import pytest

pytestmark = pytest.mark.interop
HERE = Path(__file__).parent
DEPLOY = HERE.parents[2] / "deploy"
DASHBOARDS = {path.stem: path.read_text() for path in (DEPLOY / "grafana/dashboards").glob("*.json")}
MISTAKES = {
    "refresh": "refersh",
    "gridPos": "gridPoss",
    "legendFormat": "legendFromat",
    "lineWidth": "lineWidht",
    "graphMode": "grafMode",
    "stepAfter": "stepAftre",
}


def run(*command):
    return subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, check=False)


def type_check(folder, dashboards):
    for name, text in dashboards.items():
        schema = json.dumps(str(HERE / "schema"))
        source = f"import type {{ Dashboard }} from {schema};\nexport const dashboard: Dashboard = {text}"
        (folder / f"{name}.ts").write_text(source)
    options = ["--noEmit", "--strict", "--skipLibCheck", "--module", "preserve", "--lib", "es2020"]
    return run(HERE / "node_modules/.bin/tsc", *options, *folder.glob("*.ts"))


def test_promtool_passes_the_config_and_rules():
    done = run("promtool", "check", "config", "--lint-fatal", DEPLOY / "prometheus/prometheus.yml")
    assert done.returncode == 0 and "WARNING" not in done.stdout, done.stdout


def test_each_alert_fires_when_it_should_and_not_otherwise():
    done = run("promtool", "test", "rules", HERE / "alerts_test.yml")
    assert done.returncode == 0, done.stdout
    cases = (HERE / "alerts_test.yml").read_text()
    alerts = set(re.findall(r"- alert: (\w+)", (DEPLOY / "prometheus/alerts.yml").read_text()))
    assert alerts == set(re.findall(r'alertname="(\w+)", alertstate="firing"', cases))
    assert alerts == set(re.findall(r"alertname: (\w+), .* exp_alerts: \[\]", cases))


def test_the_dashboards_fit_grafanas_schema(tmp_path):
    done = type_check(tmp_path, DASHBOARDS)
    assert done.returncode == 0, done.stdout


def test_a_misspelt_key_or_value_does_not(tmp_path):
    spoilt = {bad: DASHBOARDS["loop"].replace(f'"{good}"', f'"{bad}"', 1) for good, bad in MISTAKES.items()}
    errors = type_check(tmp_path, spoilt).stdout
    assert [bad for bad in spoilt if not re.search(rf"{bad}\.ts\(.*{bad}", errors)] == [], errors


def test_links_and_data_sources_lead_somewhere():
    everything = "".join(DASHBOARDS.values())
    assert set(re.findall(r'"/d/([\w-]+)', everything)) <= {json.loads(each)["uid"] for each in DASHBOARDS.values()}
    provided = re.findall(r"uid: (\S+)", (DEPLOY / "grafana/provisioning/datasources/prometheus.yml").read_text())
    assert set(re.findall(r'"prometheus",\s*"uid": "(.*?)"', everything)) == set(provided)
