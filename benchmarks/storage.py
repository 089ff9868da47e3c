"""What a cache costs."""

from __future__ import annotations

import tempfile
from pathlib import Path

import torch

from tntorch_peid import SampleCache, peid_refine, problems

from .harness import measure, table


def cache(seeds: int) -> None:
    """PEID-Par on a function that costs nothing, since it asks for millions of points."""

    def row(d: int, n: int, oversampling: int) -> list[object]:
        generator = torch.Generator().manual_seed(0)
        start = [torch.rand(1, n, 1, generator=generator) for _ in range(d)]
        options = {"method": "par", "ranks_tt": 4, "oversampling": oversampling, "seed": 0, "return_info": True}

        def call(with_file: bool) -> tuple:
            with tempfile.TemporaryDirectory() as folder:
                held = SampleCache(Path(folder) / "samples.db") if with_file else None
                return peid_refine(start, None, *problems.hilbert(d, n), function_arg="matrix", cache=held, **options)

        plain, filed = (min((measure(call, kept) for _ in range(2)), key=lambda r: r.seconds) for kept in (False, True))
        peaks = (1e6 * run.megabytes() / run.evaluations for run in (plain, filed))
        return [d, filed.evaluations, *peaks, filed.seconds / plain.seconds]

    header = ["d", "points", "peak bytes a point, without", "with a file", "time with / without"]
    table("cache", header, [row(100, 20, 20), row(10, 200, 52)])
