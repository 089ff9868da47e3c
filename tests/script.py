"""What a child process runs. It imports nothing of the package, so that a script has to."""

import os
import runpy


def run_main(folder):
    os.chdir(folder)
    for descriptor, name in ((1, "stdout"), (2, "stderr")):
        os.dup2(os.open(name, os.O_WRONLY | os.O_CREAT), descriptor)
    runpy.run_path(str(folder / "script.py"), run_name="__main__")
