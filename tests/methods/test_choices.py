"""A cache replays a run's choices, so code that chooses differently must not share their version."""

import hashlib
import sqlite3
from contextlib import closing

import pytest
import torch

from cases.rough import hashed_noise
from tntorch_peid import SampleCache, Surrogate, peid_cross, peid_refine
from tntorch_peid._api import call

from ..support import axes, random_cores, unwarned

# If a digest changes, raise CHOICES_VERSION and put the new number and digests here.
VERSION = 32
DIGESTS = {
    "eps": "933caad9",
    "input": "ecfcc000",
    "batches": "317e7989",
    "budget": "766bc31b",
    "failures": "f392a731",
    "scattered": "7f1855ae",
    "paper": "8ada5896",
    "surrogate": "e92f5660",
}


def smooth(*x):
    """Without symmetries, so that no choice is a tie which the last bits would decide."""
    return 1 / (1.1 + sum(v * (1 + k) ** 0.5 for k, v in enumerate(x)) + x[0] * x[-1])


def paired(*x):
    return sum(1 / (2 + k / 7 + 2 * (a + 0.7 * b) ** 2) for k, (a, b) in enumerate(zip(x, x[::-1], strict=True)))


def noisy(*x):
    return smooth(*x) * (1 + 0.01 * hashed_noise(torch.stack(x, 1)))


def failing(*x):
    return smooth(*x).masked_fill(x[0] + x[2] > 1.7, torch.nan)


# There is no run on digits, whose choices always have ties.
START, GRID = random_cores([12] * 4, [3] * 3), axes(4, 12)
RUNS = {
    "eps": (smooth, lambda f, **o: peid_cross(f, axes(4, 20), eps=1e-6, **o)),
    "input": (smooth, lambda f, **o: peid_refine(START, None, f, GRID, **o)),
    "batches": (smooth, lambda f, **o: peid_cross(f, GRID, eps=1e-4, min_batch=64, **o)),
    "budget": (smooth, lambda f, **o: peid_cross(f, axes(4, 20), eps=1e-7, max_evals=700, **o)),
    "failures": (failing, lambda f, **o: peid_cross(f, GRID, eps=1e-3, on_failure="skip", **o)),
    "scattered": (noisy, lambda f, **o: peid_cross(f, axes(5, 12), ranks_tt=4, max_evals=7000, **o)),
    "paper": (smooth, lambda f, **o: peid_cross(f, GRID, ranks_tt=3, method="seq", **o)),
    "surrogate": (paired, lambda f, **o: Surrogate.fit(f, [(0, 1)] * 6, eps=1e-5, relative_to="std", **o)),
}


def digest(name, factor, path):
    """Of the points and the choices that the run stores. Its values are `factor` times the function's."""
    function, run = RUNS[name]
    with unwarned():
        run(lambda *x: function(*x) * factor, seed=1, cache=SampleCache(path))
    with closing(sqlite3.connect(path)) as file:
        keys = file.execute("SELECT key FROM choices ORDER BY rowid").fetchall()  # each digests the choices before it
        points = file.execute("SELECT indices FROM chunks ORDER BY id").fetchall()
    return hashlib.sha256(repr((keys, points)).encode()).hexdigest()[:8]


@pytest.mark.slow
@pytest.mark.parametrize("factor", [1, 1 + 3e-13], ids=["as it is", "with other last bits"])
@pytest.mark.parametrize("name", RUNS)
def test_the_choices_are_those_of_their_version(name, factor, tmp_path, monkeypatch):
    assert call.CHOICES_VERSION == VERSION
    monkeypatch.setattr(call, "CHOICES_VERSION", 0)  # so that raising it changes no digest
    assert digest(name, factor, tmp_path / "cache") == DIGESTS[name]
