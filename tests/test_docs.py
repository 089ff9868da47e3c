"""Each Python example of the README and the docs runs as a script of its own."""

import multiprocessing
import os
import re
import runpy
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLES = {
    f"{page.name} {number}": code
    for page in PAGES
    for number, code in enumerate(re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.S | re.M))
}


def run_script(folder):
    os.chdir(folder)
    for descriptor, name in ((1, "stdout"), (2, "stderr")):
        os.dup2(os.open(name, os.O_WRONLY | os.O_CREAT), descriptor)
    runpy.run_path(str(folder / "example.py"), run_name="__main__")


@pytest.mark.parametrize("name", EXAMPLES)
def test_example(name, tmp_path):
    seeding = "import numpy, torch\nnumpy.random.seed(0)\ntorch.manual_seed(0)\ntorch.set_num_threads(1)\n"
    (tmp_path / "example.py").write_text(seeding + EXAMPLES[name], "utf-8")
    # Importing torch takes longer than most examples, so each starts from a process that has done only that.
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["tntorch"])
    script = context.Process(target=run_script, args=[tmp_path])
    script.start()
    script.join()
    stdout, stderr = ((tmp_path / stream).read_text("utf-8") for stream in ("stdout", "stderr"))
    assert script.exitcode == 0, stderr
    assert "PeidWarning" not in stderr
    if name == "README.md 0":
        before, after = map(float, re.search(r"before: (\S+), after: (\S+)", stdout).groups())
        assert after < before / 10


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\((?!https:)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
