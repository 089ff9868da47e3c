"""Run the named sections, or all but the paper's table."""

from __future__ import annotations

import argparse
import warnings

import torch

from tntorch_peid import PeidWarning

from . import budgets, field, fixed_ranks, paper, quick, scale, storage, surrogates, trap_families

DEFAULT = [
    *(fixed_ranks.smooth, fixed_ranks.rough, fixed_ranks.six, field.field, field.traps, field.tightening),
    *(surrogates.surrogates, budgets.equal_cost, budgets.budget, scale.growth, scale.largest, scale.workers),
    *(storage.cache, trap_families.families),
]
SECTIONS = {section.__name__: section for section in [*DEFAULT, paper.paper, quick.quick]}


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="section", help=", ".join(SECTIONS))
    parser.add_argument("--seeds", type=int, help=f"by default 10, and {quick.SEEDS} for quick")
    parser.add_argument("--against", default="HEAD", metavar="REV", help="the commit that quick compares with")
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - SECTIONS.keys():
        parser.error(f"unknown sections {sorted(unknown)}; choose from {', '.join(SECTIONS)}")
    torch.set_default_dtype(torch.float64)
    warnings.simplefilter("ignore", PeidWarning)  # the tables show what they would say
    for section in [SECTIONS[name] for name in arguments.sections] or DEFAULT:
        if section is quick.quick:
            section(arguments.seeds or quick.SEEDS, arguments.against)
        else:
            section(arguments.seeds or 10)


if __name__ == "__main__":
    main()
