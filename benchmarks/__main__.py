"""Run the named sections, or all but paper, quick and tables."""

from __future__ import annotations

import argparse
import warnings
from pathlib import Path

import torch

from tntorch_peid import PeidWarning

from . import (
    awkward,
    batches,
    budgets,
    field,
    fixed_ranks,
    fresh_traps,
    loops,
    paper,
    quick,
    regression,
    scale,
    simulators,
    speed,
    storage,
    surrogates,
    training,
    trap_families,
)

DEFAULT = [
    *(fixed_ranks.smooth, fixed_ranks.rough, fixed_ranks.six, field.field, field.traps, field.tightening),
    *(surrogates.surrogates, budgets.equal_cost, budgets.budget, scale.growth, scale.largest, scale.workers),
    *(storage.cache, trap_families.families, fresh_traps.fresh, simulators.simulators, paper.starts),
    *(regression.responses, regression.outputs, regression.ladder),
    *(awkward.noise, awkward.failures, awkward.orders, batches.cluster, batches.dask),
    *(speed.elementwise, speed.seconds, speed.time_loop, speed.products, speed.fast_growth),
    *(loops.defaults, loops.moving, loops.forward, training.gradients, training.training),
]
SECTIONS = {section.__name__: section for section in [*DEFAULT, paper.paper, quick.quick, regression.tables]}


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="section", help=", ".join(SECTIONS))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--against", default="HEAD", metavar="REV", help="the commit that quick compares with")
    parser.add_argument("--folder", type=Path, help="the folder of CSV files that the section tables reads")
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - SECTIONS.keys():
        parser.error(f"unknown sections {sorted(unknown)}; choose from {', '.join(SECTIONS)}")
    if "tables" in arguments.sections and not (arguments.folder and any(arguments.folder.glob("*.csv"))):
        parser.error("the section tables needs a --folder that holds CSV files")
    further = {quick.quick: [arguments.against], regression.tables: [arguments.folder]}
    torch.set_default_dtype(torch.float64)
    torch.set_num_threads(1)  # as NumPy's BLAS, so that timings compare like with like
    warnings.simplefilter("ignore", PeidWarning)  # the tables show what they would say
    for section in [SECTIONS[name] for name in arguments.sections] or DEFAULT:
        section(arguments.seeds, *further.get(section, []))


if __name__ == "__main__":
    main()
