import os
import pty
import re
import subprocess
import sys
import time
from pathlib import Path

import httpx
import pytest

from gateway.site.cases import load_case
from gateway.tuning.robust.certificate import certify
from tests.support.docs import ROOT, blocks, commands
from tests.support.processes import Deployment
from tests.support.sites import small_site

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
PASSWORD = "correct horse battery"


def type_password(line, options):
    keyboard, terminal = pty.openpty()
    with subprocess.Popen(line.split(), stdin=terminal, start_new_session=True, **options) as command:
        # Each prompt throws away what was typed before it.
        deadline = time.monotonic() + 60
        while command.poll() is None and time.monotonic() < deadline:
            os.write(keyboard, f"{PASSWORD}\n".encode())
            time.sleep(0.2)
        command.kill()
    assert command.returncode == 0
    os.close(keyboard)
    os.close(terminal)


@pytest.mark.slow
def test_the_first_loop_page_works_as_written(tmp_path):
    data = small_site(protocol="modbus")
    data["unit"][0]["name"] = "unit1"
    (tmp_path / "plc").mkdir()
    with Deployment(tmp_path / "plc", data) as plc:
        plc.start("sim")
        env = os.environ | {"TUNEGATE_URL": plc.url, "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
        options, said, daemon = {"cwd": tmp_path, "env": env, "text": True}, "", None
        try:
            for line in commands("docs/first-loop.md"):
                if line.endswith("&"):
                    daemon = subprocess.Popen(line[:-1].split(), stderr=subprocess.DEVNULL, **options)
                    continue
                if " user add " in line:
                    type_password(line, options)
                    continue
                shown = f'{line} && echo "$TUNEGATE_TOKEN"' if line.startswith("export") else line
                done = subprocess.run(["bash", "-c", shown], input="y\n", capture_output=True, check=False, **options)
                assert done.returncode == 0, (line, done.stderr)
                said += done.stdout
                if line.startswith("export"):
                    env["TUNEGATE_TOKEN"] = done.stdout.strip()
                elif " init " in line:
                    # Here the reader edits the file.
                    (tmp_path / "site.toml").write_bytes(plc.file.read_bytes())
            login = httpx.post(f"{plc.url}/login", data={"name": "ana", "password": PASSWORD}, trust_env=False)
            assert login.status_code == 303 and "tunegate_login" in login.cookies
        finally:
            if daemon:
                daemon.terminate()
                daemon.wait()
    assert all(words in said for words in ("is proposed", "is applied", "is rolled_back", "The chain is whole"))


def test_the_case_file_example_loads_and_certifies(tmp_path):
    (tmp_path / "case.toml").write_text(blocks("docs/site-file.md", "toml")[0], "utf-8")
    case = load_case(tmp_path / "case.toml")
    assert case.site(tmp_path).units[0].hold == 60 and certify(case.model(), case.box(), 0.0).certified


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in {re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings}, anchor


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_named_source_files_exist(page):
    named = re.findall(r"`(?:pytest )?(\w+/[\w/]+\.py)`", page.read_text("utf-8"))
    folders = [ROOT, ROOT / "gateway", ROOT / "tests/engine"]
    assert [path for path in named if not any((folder / path).exists() for folder in folders)] == []


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text("utf-8")
    assert [page.name for page in PAGES[1:] if f"({page.relative_to(ROOT)})" not in readme] == []
