"""Each Python example of the README and the docs runs as a script of its own, and each reference has its target."""

import re
from pathlib import Path

import pytest

from .support import run_script

pytestmark = pytest.mark.slow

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
    status, stdout, stderr = run_script(seeding + EXAMPLES[name], tmp_path)
    assert status == 0, stderr
    assert "PeidWarning" not in stderr
    if name == "README.md 0":
        before, after = map(float, re.search(r"before: (\S+), after: (\S+)", stdout).groups())
        assert after < before / 10


def test_the_files_that_the_manual_names_exist():
    files = [
        path.as_posix()
        for folder in ("tntorch_peid", "tests", "benchmarks", "cases")
        for path in ROOT.glob(f"{folder}/**/*.py")
    ]
    names = {name for page in PAGES for name in re.findall(r"`(?:\.\./)?([\w/]+\.py)`", page.read_text("utf-8"))}
    assert len(names) > 50
    assert [name for name in names if not any(file.endswith(f"/{name}") for file in files)] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_headings(page):
    for name, heading in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / name if name else page
        assert target.exists(), name
        if heading:
            titles = re.findall(
                r"^#+ (.*)", re.sub(r"^```.*?^```", "", target.read_text("utf-8"), flags=re.S | re.M), re.M
            )
            assert heading in [re.sub(r"[^\w\- ]", "", title.lower()).replace(" ", "-") for title in titles]
