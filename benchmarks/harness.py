"""Timing and Markdown tables."""

from __future__ import annotations

import functools
import gc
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
    again: Callable[[], object]

    @property
    def evaluations(self) -> int:
        return self.info["nsamples"]


def measure(call: Callable[..., tuple[tn.Tensor, dict]], *args: object, **options: object) -> Run:
    again = functools.partial(call, *args, **options)
    gc.collect()
    started = time.perf_counter()
    tensor, info = again()
    return Run(tensor, info, time.perf_counter() - started, again)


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
