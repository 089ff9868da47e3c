"""The working tree against another commit, in a few minutes: what has changed beyond the scatter of seeds.

`python -m benchmarks.quick SEEDS` runs the cases on whichever `tntorch_peid` it imports, and prints them as JSON.
"""

from __future__ import annotations

import io
import json
import math
import os
import subprocess
import sys
import tarfile
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from statistics import geometric_mean, mean, variance

import numpy as np
import torch

from cases import tensors, traps
from cases.field import FIELD
from cases.judge import RIGHT
from cases.random_traps import FAMILIES
from tntorch_peid import PeidWarning, peid_cross, peid_refine

from .harness import Run, measure, table

ROOT = Path(__file__).parent.parent
FIXED = "matern4", "tps4", "tps10", "maxwellian4", "hilbert10", "banana", "chirp", "maximum", "ridge", "terrain"
QUANTITIES = "evaluations", "error", "seconds"
LEAST_CHANGE = {"evaluations": 1.03, "error": 1.01, "seconds": 1.25}  # smaller factors are not worth a line
EXACT = 0.01  # of eps; how far below it an exact train lies is a matter of rounding


def _row(group: str, name: str, run: Run, error: float) -> dict:
    """`error` is over eps, or at fixed ranks over the best."""
    silent = run.info["stop_reason"] == "eps" and not error <= RIGHT
    figures = {"evaluations": run.evaluations, "error": max(error, EXACT), "seconds": run.seconds}
    return {"group": group, "name": name, "silent": silent, **figures}


def runs(seeds: int) -> Iterator[dict]:
    def crossed(group: str, name: str, problem: traps.Trap, seed: int) -> dict:
        run = measure(peid_cross, **problem.source, eps=problem.eps, seed=seed, return_info=True)
        return _row(group, name, run, problem.error(run.tensor.cores) / problem.eps)

    fixed = tensors.SMOOTH | tensors.hard() | tensors.varied()
    for seed in range(seeds):
        yield from (crossed("field", name, problem, seed) for name, problem in FIELD.items())
        yield from (crossed("traps", trap.name, trap, seed) for trap in traps.TRAPS + traps.HALF_SEEN)
        for number, (name, draw) in enumerate(FAMILIES.items()):
            yield crossed("families", name, draw(np.random.default_rng([number, seed])), seed)
        for case in map(fixed.get, FIXED):
            run = measure(peid_refine, *case.start(seed), seed=seed, return_info=True)
            yield _row("fixed ranks", case.name, run, case.error(run.tensor.cores) / case.best)


def _start(package: Path, seeds: int) -> subprocess.Popen:
    """These benchmarks on the package in another folder, which as the working directory comes first on the path."""
    environment = os.environ | {"PYTHONPATH": str(ROOT), "OMP_NUM_THREADS": "1"}
    command = [sys.executable, "-m", "benchmarks.quick", str(seeds)]
    return subprocess.Popen(command, cwd=package, env=environment, stdout=subprocess.PIPE)


def change(before: list[float], after: list[float], least: float) -> float | None:
    """The ratio of the geometric means, if it is beyond `least` and beyond three standard errors."""
    old, new = ([math.log(value) for value in values] for values in (before, after))
    shift, scatter = mean(new) - mean(old), math.sqrt(variance(old) / len(old) + variance(new) / len(new))
    return math.exp(shift) if abs(shift) > max(3 * scatter, math.log(least)) else None


def compared(before: list[dict], after: list[dict]) -> Iterator[list[object]]:
    """A row for each case that has changed, and one for each group."""
    for group in dict.fromkeys(row["group"] for row in after):
        sides = [[row for row in rows if row["group"] == group] for rows in (before, after)]
        for name in dict.fromkeys(row["name"] for row in sides[1]):
            own = [[row for row in rows if row["name"] == name] for rows in sides]
            changes = [change(*([row[q] for row in rows] for rows in own), LEAST_CHANGE[q]) for q in QUANTITIES]
            misses = [sum(row["silent"] for row in rows) for rows in own]
            if any(changes) or any(misses):
                yield [name, *(factor or "" for factor in changes), "{} to {}".format(*misses)]
        means = [[geometric_mean(row[q] for row in rows) for rows in sides] for q in QUANTITIES]
        misses = [sum(row["silent"] for row in rows) for rows in sides]
        yield [f"**all {group}**", *(new / old for old, new in means), "{} to {}".format(*misses)]


def quick(seeds: int, against: str) -> None:
    """Both run at once, on one thread each."""
    archive = subprocess.run(["git", "archive", against, "tntorch_peid"], cwd=ROOT, stdout=subprocess.PIPE)
    if archive.returncode:
        raise SystemExit(f"--against {against} names no commit with the package. Pass one that git log shows.")
    for problem in FIELD.values():
        _ = problem.reference  # stored before two processes would both write it
    for case in filter(None, map(tensors.SMOOTH.get, FIXED)):
        _ = case.truth
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
        workers = [_start(package, max(2, seeds)) for package in (Path(folder), ROOT)]
        outputs = [worker.communicate()[0] for worker in workers]
    if any(worker.returncode for worker in workers):
        raise SystemExit("A run failed; its error is above.")
    header = [f"working tree / {against}", "evaluations", "true error", "time", "silent misses"]
    table("quick", header, compared(*map(json.loads, outputs)))


if __name__ == "__main__":
    torch.set_default_dtype(torch.float64)
    warnings.simplefilter("ignore", PeidWarning)
    print(json.dumps(list(runs(int(sys.argv[1])))))
