"""Each Python example of the README and the docs runs as a script of its own."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLES = {
    f"{page.name} {number}": code
    for page in PAGES
    for number, code in enumerate(re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.S | re.M))
}


@pytest.mark.parametrize("name", EXAMPLES)
def test_example(name, tmp_path):
    seeding = "import numpy, torch\nnumpy.random.seed(0)\ntorch.manual_seed(0)\ntorch.set_num_threads(1)\n"
    (tmp_path / "example.py").write_text(seeding + EXAMPLES[name], "utf-8")
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    done = subprocess.run([sys.executable, "example.py"], cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "PeidWarning" not in done.stderr
    if name == "README.md 0":
        before, after = map(float, re.search(r"before: (\S+), after: (\S+)", done.stdout).groups())
        assert after < before / 10


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\((?!https:)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
