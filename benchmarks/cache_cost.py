"""What a cache costs."""

from __future__ import annotations

import tempfile
from pathlib import Path
from statistics import median

import torch

from cases.memory import peak_megabytes
from tntorch_peid import SampleCache, peid_refine, problems

from .harness import measure, table


def cache(seeds: int) -> None:
    """PEID-Par on a function that costs nothing, since it asks for millions of points."""

    def row(d: int, n: int, oversampling: int) -> list[object]:
        generator = torch.Generator().manual_seed(0)
        start = [torch.rand(1, n, 1, generator=generator) for _ in range(d)]
        options = {"method": "par", "ranks_tt": 4, "oversampling": oversampling, "seed": 0, "return_info": True}

        def call(path: Path | None) -> tuple:
            if path is not None:
                path.unlink(missing_ok=True)
            held = None if path is None else SampleCache(path)
            return peid_refine(start, None, *problems.hilbert(d, n), function_arg="matrix", cache=held, **options)

        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "samples.db"
            plain, filed = (min((measure(call, p) for _ in range(2)), key=lambda r: r.seconds) for p in (None, path))
            calls = plain.again, filed.again, lambda: len(SampleCache(path))
            peaks = [1e6 * median(peak_megabytes(c) for _ in range(3)) / filed.evaluations for c in calls]
        return [d, filed.evaluations, *peaks, filed.seconds / plain.seconds]

    header = ["d", "points", "peak bytes a point, without", "with a file", "to read the file", "time with / without"]
    table("cache", header, [row(100, 20, 20), row(10, 200, 52)])
