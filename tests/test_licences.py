import re
import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[1]


def test_the_page_lists_exactly_the_runtime_dependencies():
    direct = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    indirect = (ROOT / "deploy/constraints.txt").read_text().splitlines()
    pinned = {line.partition("==")[0] for line in direct + indirect if "==" in line}
    assert set(re.findall(r"^\| `(.+)` \| \w", (ROOT / "docs/licences.md").read_text(), re.MULTILINE)) == pinned
