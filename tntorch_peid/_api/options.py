"""Checks of the keyword options, made before anything is evaluated."""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np
import torch

from .._algebra.train import feasible_ranks
from .._methods.target import UNLIMITED, Target
from .._source.cache import SampleCache

PerBond = int | Sequence[int]
Seed = int | torch.Generator | None

DEFAULT_EPS = 1e-6  # that of tntorch.cross


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, torch.Tensor | np.ndarray) else value


def whole_number(value: Any, name: str, least: int) -> int:
    value = _plain(value)
    if isinstance(value, float) and value.is_integer() and name == "max_evals":  # 1e6 is how budgets are written
        value = int(value)
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be an int, found {value!r}. Pass a whole number, {least} or more.")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, found {value}. Pass a larger number.")
    return int(value)


def per_bond(value: Any, name: str, least: int, bonds: int) -> list[int]:
    value = _plain(value)
    if not isinstance(value, list | tuple | range):
        return [whole_number(value, name, least)] * bonds
    if len(value) != bonds:
        raise ValueError(
            f"{name} has {len(value)} entries, but a train of {bonds + 1} modes has {bonds} bonds. "
            "Pass one int, or one for each bond."
        )
    return [whole_number(entry, f"{name}[{k}]", least) for k, entry in enumerate(value)]


def one_of(value: Any, name: str, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"Unknown {name} {value!r}. Pass one of {', '.join(map(repr, choices))}.")
    return value


def relative_tolerance(value: Any) -> float:
    value = _plain(value)
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"eps must be a number, found {value!r}. Pass a relative error such as 1e-6.")
    if not 0 <= float(value) < math.inf:
        raise ValueError(f"eps must be finite and not negative, found {value}. Pass a relative error such as 1e-6.")
    return float(value)


def checked_seed(seed: Any) -> Seed:
    if seed is None or isinstance(seed, torch.Generator):
        return seed
    if isinstance(seed, bool) or not isinstance(seed, Integral):
        raise TypeError(f"seed must be an int or a torch.Generator, found {seed!r}. Pass one, or None.")
    return whole_number(seed, "seed", 0) % 2**64


def checked_target(shape: Sequence[int], own: Sequence[int] | None, ranks_tt: Any, eps: Any, rmax: Any) -> Target:
    """With neither `ranks_tt` nor `eps`: the input's `own` ranks, or without an input the default eps."""
    bonds = len(shape) - 1
    caps = per_bond(UNLIMITED if rmax is None else rmax, "rmax", 1, bonds)
    if eps is not None and ranks_tt is not None:
        raise ValueError(
            f"eps={eps!r} and ranks_tt={ranks_tt!r} contradict each other: one asks for an error, the other for "
            "ranks. Pass one of them, or eps with rmax to cap the ranks."
        )
    if ranks_tt is not None:
        ranks = per_bond(ranks_tt, "ranks_tt", 1, bonds)
        if any(rank > cap for rank, cap in zip(ranks, caps, strict=True)):
            raise ValueError(f"ranks_tt={ranks_tt!r} is above rmax={rmax!r}. Lower ranks_tt, or leave rmax out.")
        return Target(feasible_ranks(ranks, shape), None)
    if eps is None and own is not None:
        return Target(feasible_ranks(list(map(min, own, caps)), shape), None)
    return Target(feasible_ranks(caps, shape), relative_tolerance(DEFAULT_EPS if eps is None else eps))


@dataclass
class Evaluation:
    """How the function is to be called."""

    max_evals: int | None = None
    batch_size: int | None = None
    executor: Executor | None = None
    cache: SampleCache | None = None

    def __post_init__(self) -> None:
        if self.max_evals is not None:
            self.max_evals = whole_number(self.max_evals, "max_evals", 0)
        if self.batch_size is not None:
            self.batch_size = whole_number(self.batch_size, "batch_size", 1)
        if not isinstance(self.executor, Executor | None):
            raise TypeError(
                f"executor must be a concurrent.futures.Executor, found {type(self.executor).__name__}. "
                "Pass a thread or process pool, or for Dask, client.get_executor()."
            )
        if not isinstance(self.cache, SampleCache | None):
            raise TypeError(
                f"cache must be a SampleCache, found {self.cache!r}. Pass SampleCache() or SampleCache(path)."
            )
