"""Timing, peak memory and Markdown tables."""

from __future__ import annotations

import contextlib
import ctypes
import gc
import math
import re
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import tntorch as tn

RESULTS = Path(__file__).parent / "results"


@dataclass(frozen=True)
class Run:
    tensor: tn.Tensor
    info: dict
    seconds: float
    megabytes: float  # the peak above the level before; NaN where the system does not tell

    @property
    def evaluations(self) -> int:
        return self.info["nsamples"]


def _resident(field: str) -> float:
    return int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1]) * 1024 / 1e6


def measure(call: Callable[..., tuple[tn.Tensor, dict]], *args: object, **options: object) -> Run:
    gc.collect()
    before = math.nan
    with contextlib.suppress(OSError, AttributeError):
        ctypes.CDLL("libc.so.6").malloc_trim(0)  # or the call would reuse freed pages unseen
        Path("/proc/self/clear_refs").write_text("5")  # resets the peak
        before = _resident("VmRSS")
    started = time.perf_counter()
    tensor, info = call(*args, **options)
    seconds = time.perf_counter() - started
    return Run(tensor, info, seconds, before if math.isnan(before) else _resident("VmHWM") - before)


def _cell(value: object) -> str:
    if not isinstance(value, float):
        return f"{value:,}" if isinstance(value, int) else str(value)
    if value and value < 0.01:
        return f"{value:.1e}"
    return f"{value:,.0f}" if value >= 100 else f"{value:.1f}" if value >= 10 else f"{value:.2f}"


def table(name: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print each row as it comes, and keep the table in benchmarks/results/."""
    RESULTS.mkdir(exist_ok=True)
    print(f"\n### {name}\n")
    with (RESULTS / f"{name}.md").open("w") as file:
        for part in ([header, ["---"] * len(header)], rows):
            for row in part:
                line = f"| {' | '.join(map(_cell, row))} |"
                print(line, flush=True)
                print(line, file=file, flush=True)
