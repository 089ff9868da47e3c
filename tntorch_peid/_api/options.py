"""Checks of the keyword options, made before anything is evaluated."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence, Sized
from concurrent.futures import Executor
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._algebra.indices import distinct
from .._algebra.train import feasible_ranks
from .._limits import MOST_HINTS, Memory
from .._methods.pace import Pace
from .._methods.target import UNLIMITED, Accuracy, Ranks, Target
from .._source.numbers import as_numbers
from .cache import SampleCache

PerBond = int | Sequence[int]
Seed = int | torch.Generator | None

DEFAULT_EPS = 1e-6  # that of tntorch.cross


def plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, torch.Tensor | np.ndarray) else value


def whole_number(value: Any, name: str, least: int) -> int:
    value = plain(value)
    if isinstance(value, float) and value.is_integer() and name == "max_evals":  # 1e6 is how budgets are written
        value = int(value)
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be an int, found {value!r}. Pass a whole number, {least} or more.")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, found {value}. Pass a larger number.")
    return int(value)


def per_bond(value: Any, name: str, least: int, bonds: int) -> list[int]:
    value = plain(value)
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
    value = plain(value)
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


def skips_failures(on_failure: Any) -> bool:
    return one_of(on_failure, "on_failure", ("raise", "skip")) == "skip"


def optional_number(value: Any, name: str, least: int) -> int | None:
    return None if value is None else whole_number(value, name, least)


def _ranks(value: Any, bonds: int) -> list[int]:
    """`per_bond`, or TnTorch's own `ranks_tt`, which has a 1 at each end too."""
    value = plain(value)
    if isinstance(value, list | tuple) and len(value) == bonds + 2 and value[0] == value[-1] == 1:
        value = value[1:-1]
    return per_bond(value, "ranks_tt", 1, bonds)


@dataclass(frozen=True)
class Options:
    """The keyword options of an entry point, as they were given. Each is checked where it is read."""

    method: Any = "auto"
    oversampling: Any = None
    ranks_tt: Any = None
    eps: Any = None
    rmax: Any = None
    hints: Any = None
    callback: Any = None
    max_evals: Any = None
    max_iter: Any = None
    val_size: Any = None
    min_batch: Any = None
    on_failure: Any = "raise"
    seed: Any = None
    batch_size: Any = None
    executor: Any = None
    cache: Any = None
    verbose: bool = False
    return_info: bool = False
    record_samples: bool = False
    suppress_warnings: bool = False

    @classmethod
    def gather(cls, arguments: Mapping[str, Any]) -> Options:
        """From an entry point's `locals()`."""
        return cls(**{field.name: arguments[field.name] for field in fields(cls) if field.name in arguments})

    def target(self, shape: Sequence[int], own: Sequence[int] | None) -> Target:
        """With neither `ranks_tt` nor `eps`: the input's `own` ranks, or without an input the default eps."""
        bonds, eps, ranks_tt = len(shape) - 1, self.eps, self.ranks_tt
        caps = per_bond(UNLIMITED if self.rmax is None else self.rmax, "rmax", 1, bonds)
        if eps is not None and ranks_tt is not None and own is not None:
            raise ValueError(
                f"eps={eps!r} and ranks_tt={ranks_tt!r} contradict each other: one asks for an error, the other for "
                "ranks. Pass one of them, or eps with rmax to cap the ranks."
            )
        if ranks_tt is not None:
            ranks = _ranks(ranks_tt, bonds)
            if any(rank > cap for rank, cap in zip(ranks, caps, strict=True)):
                raise ValueError(
                    f"ranks_tt={ranks_tt!r} is above rmax={self.rmax!r}. Lower ranks_tt, or leave rmax out."
                )
            return Ranks(feasible_ranks(ranks, shape), 0.0 if eps is None else relative_tolerance(eps))
        if eps is None and own is not None:
            return Ranks(feasible_ranks(list(map(min, own, caps)), shape), 0.0)
        return Accuracy(feasible_ranks(caps, shape), relative_tolerance(DEFAULT_EPS if eps is None else eps))

    def method_to_run(self, of_tensors: bool) -> str:
        """Entries of trains are cheap, so auto runs the fast method on them unless an option says that they are not."""
        skips, counted = skips_failures(self.on_failure), (self.max_evals, self.min_batch, self.cache, self.executor)
        if self.method == "fast" and (skips or self.cache is not None):
            refused = "on_failure='skip'" if skips else "a cache"
            raise ValueError(
                f"method='fast' keeps no record of its points, so it cannot take {refused}. Pass method='auto'."
            )
        is_cheap = of_tensors and not skips and all(option is None for option in counted)
        return "fast" if self.method == "auto" and is_cheap else str(self.method)

    def require_objects(self) -> None:
        """Of the options that are used as they were given."""
        if not isinstance(self.executor, Executor | None):
            raise TypeError(
                f"executor must be a concurrent.futures.Executor, found {type(self.executor).__name__}. "
                "Pass a thread or process pool, or for Dask, client.get_executor()."
            )
        if not isinstance(self.cache, SampleCache | None):
            raise TypeError(
                f"cache must be a SampleCache, found {self.cache!r}. Pass SampleCache() or SampleCache(path)."
            )
        if not (self.callback is None or callable(self.callback)):
            raise TypeError(f"callback must be callable, found {self.callback!r}. Pass a function of (tensor, info).")

    def pace(self) -> Pace:
        return Pace(
            optional_number(self.min_batch, "min_batch", 1) or 1,
            optional_number(self.val_size, "val_size", 1) or 0,
            optional_number(self.max_evals, "max_evals", 0),
        )

    def hinted(self, shape: Sequence[int], outputs: int | None, device: torch.device) -> Tensor:
        """The hints as distinct (K, modes) indices of the train. `shape` is the grid's."""
        modes = len(shape) + (outputs is not None)
        if self.hints is None:
            return torch.zeros(0, modes, dtype=torch.long, device=device)
        index = as_hints(self.hints, (len(shape), modes), "grid indices")
        if len(index) and (index.is_floating_point() or index.is_complex() or index.dtype == torch.bool):
            raise ValueError(f"hints have dtype {index.dtype}. Give integer grid indices, not coordinates.")
        index = index.to(device).long()
        sizes = index.new_tensor([*shape, outputs or 1][: index.shape[1]])
        if (outside := ((index < 0) | (index >= sizes)).any(1)).any():
            found = index[outside][0].tolist()
            raise ValueError(f"hints hold {found}, out of range for shape {sizes.tolist()}. Count indices from 0.")
        return distinct(torch.nn.functional.pad(index, (0, modes - index.shape[1])))


def require_few_hints(value: Any) -> int:
    """Before they are converted. Gives their length, or 1 if they have none."""
    count = len(value) if isinstance(value, Sized) and getattr(value, "ndim", None) != 0 else 1
    if count > MOST_HINTS:
        raise ValueError(f"hints has {count:,} points, and the limit is {MOST_HINTS:,}. Pass one for each feature.")
    return count


def as_hints(value: Any, widths: Sequence[int], kind: str) -> Tensor:
    require_few_hints(value)
    points = as_points(value, "hints", widths, kind)
    Memory().require("Pass fewer hints", indices=points.numel())
    return points


def as_points(value: Any, name: str, widths: Sequence[int], kind: str) -> Tensor:
    """A (K, width) tensor; None or an empty list gives no points, and a single point may come alone."""
    try:
        points = (
            value
            if isinstance(value, Tensor)
            else torch.as_tensor(as_numbers([] if value is None else value), device="cpu")
        )
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} is no array of numbers ({error}). Give {kind}, in shape (K, {widths[0]}).") from error
    if not points.numel():
        return points.new_zeros(0, widths[0])
    if points.dim() not in (1, 2) or points.shape[-1] not in widths:
        raise ValueError(f"{name} has shape {tuple(points.shape)}. Give {kind}, in shape (K, {widths[0]}).")
    return points.detach().reshape(-1, points.shape[-1])
