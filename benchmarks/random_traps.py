"""How often a run is wrong on traps that are drawn at random."""

from __future__ import annotations

from collections.abc import Callable
from statistics import median

import numpy as np
from numpy.random import Generator

from cases.fresh_traps import FRESH
from cases.judge import RIGHT
from cases.random_traps import FAMILIES
from cases.traps import Trap
from tntorch_peid import peid_cross

from .harness import table

MEMBERS = 4  # of each family, for each seed that is asked for


def families(seeds: int) -> None:
    report("families", FAMILIES, seeds)


def fresh(seeds: int) -> None:
    report("fresh", FRESH, seeds)


def report(title: str, kinds: dict[str, Callable[[Generator], Trap]], seeds: int) -> None:
    def figures(number: int, draw: Callable[[Generator], Trap], method: str) -> list[int]:
        wrong, silent, counts = 0, 0, []
        for seed in range(MEMBERS * seeds):
            trap = draw(np.random.default_rng([number, seed]))
            result, info = peid_cross(**trap.source, eps=trap.eps, method=method, seed=seed, return_info=True)
            missed = not trap.error(result.cores) <= RIGHT * trap.eps
            wrong, silent = wrong + missed, silent + (missed and info["stop_reason"] == "eps")
            counts.append(info["nsamples"])
        return [len(counts) - wrong, silent, round(median(counts))]

    rows = (
        [name, *figures(number, draw, "auto"), *figures(number, draw, "fast")]
        for number, (name, draw) in enumerate(kinds.items())
    )
    own = [f"right, of {MEMBERS * seeds}", 'wrong, and said "eps"', "evaluations"]
    table(title, ["family", *own, *(f"fast: {column}" for column in own)], rows)
