"""Run the named sections, or all but gpu, paper and quick."""

from __future__ import annotations

import argparse
import logging
import warnings
from pathlib import Path

import torch

from tntorch_peid import PeidWarning

from . import (
    awkward_simulators,
    budgets,
    cache_cost,
    cluster,
    evaluations_against_peers,
    fixed_ranks,
    gpu,
    large_tensors,
    paper,
    published_counts,
    quick,
    random_traps,
    refine_in_loops,
    regression,
    rough_functions,
    seconds_against_peers,
    studies,
    surrogates_against_peers,
    training,
)

FILES = {
    fixed_ranks: "smooth rough six",
    rough_functions: "scattered scattered_growth",
    evaluations_against_peers: "field traps tightening",
    published_counts: "surrogates",
    budgets: "equal_cost budget",
    large_tensors: "growth largest workers",
    cache_cost: "cache",
    random_traps: "families fresh",
    surrogates_against_peers: "simulators",
    paper: "starts",
    regression: "responses outputs ladder tables",
    studies: "studies coverage tails",
    awkward_simulators: "noise failures orders",
    cluster: "cluster dask",
    seconds_against_peers: "elementwise seconds time_loop products fast_growth",
    refine_in_loops: "defaults moving forward",
    training: "gradients training",
}
DEFAULT = [getattr(file, name) for file, names in FILES.items() for name in names.split()]
SECTIONS = {section.__name__: section for section in [*DEFAULT, gpu.gpu, paper.paper, quick.quick]}


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="section", help=", ".join(SECTIONS))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--against", default="HEAD", metavar="REV", help="the commit that quick compares with")
    parser.add_argument("--folder", type=Path, help="further CSV files for the section tables")
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - SECTIONS.keys():
        parser.error(f"unknown sections {sorted(unknown)}; choose from {', '.join(SECTIONS)}")
    if arguments.folder and not any(arguments.folder.glob("*.csv")):
        parser.error(f"--folder {arguments.folder} holds no CSV file; name one that does, or leave it out")
    further = {quick.quick: [arguments.against], regression.tables: [arguments.folder]}
    torch.set_default_dtype(torch.float64)
    torch.set_num_threads(1)  # as NumPy's BLAS, so that timings compare like with like
    warnings.simplefilter("ignore", PeidWarning)  # the tables show what they would say
    logging.getLogger("tntorch_peid").setLevel(logging.ERROR)  # its advice would stand between the rows
    for section in [SECTIONS[name] for name in arguments.sections] or DEFAULT:
        section(arguments.seeds, *further.get(section, []))


if __name__ == "__main__":
    main()
