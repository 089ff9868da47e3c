"""From `bounds`, `nodes` and `bits` to the grid of a fit."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Set
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._algebra import polynomials
from .._algebra.linalg import working_device
from .._api.options import as_points, plain, whole_number
from .._limits import require_size
from .axes import Axis
from .box import BoxDomain
from .laws.axis import is_law, law_axis
from .laws.discretisation import MOST_VALUES
from .ranges import bounds_of_frame
from .table import is_series

FINEST = 1023  # nodes of an adaptive axis; a function that needs more is better served by bits
MOST_NODES = 2048  # a rule takes cubic time
MOST_BITS = 52  # the middle of a cell needs one more, and float64 has 53
AN_AXIS = "a pair (low, high), a distribution, a range, a set or a number"

ReadLaw = Callable[[Any, str, int | None, torch.device], Axis]


def read_box(
    bounds: Any, nodes: Any, bits: Any, dtype: Any, device: Any, read_law: ReadLaw = law_axis
) -> tuple[BoxDomain, list[str] | None]:
    """The grid, and the axes' names if they have any."""
    if dtype not in (torch.float32, torch.float64):
        raise TypeError(f"dtype must be torch.float32 or torch.float64, found {dtype!r}. It is the coordinates'.")
    if nodes is not None and bits is not None:
        raise ValueError(
            f"nodes={nodes!r} and bits={bits!r} contradict each other: one asks for polynomials, the other for a "
            "quantics grid. Pass one of them."
        )
    if device is None:
        device = bounds.device if isinstance(bounds, Tensor) else torch.get_default_device()
    device, (entries, names) = torch.empty(0, device=device).device, _entries(bounds)
    require_size([2] * len(entries), "bounds")
    counts: list[Any] = [None] * len(entries)
    if nodes is not None:
        counts = _per_axis(nodes, "nodes", len(entries), range(1, MOST_NODES + 1), "for finer features there is bits=")
    depths = _per_axis(
        0 if bits is None else bits, "bits", len(entries), range(MOST_BITS + 1), "float64 cannot tell finer cells apart"
    )
    require_size([2] * sum(max(1, depth) for depth in depths), "The grid of these bounds and bits")
    axes, made = [], {}
    for k, (entry, count, depth) in enumerate(zip(entries, counts, depths, strict=True)):
        label = f"bounds[{k if names is None else repr(names[k])}]"
        if (key := (id(entry), count, depth)) not in made:  # a law takes a tenth of a second to read
            made[key] = (
                read_law(entry, label, count, working_device(device))
                if is_law(entry)
                else _axis(entry, label, count, depth, dtype, working_device(device))
            )
        axes.append(made[key])
        if depth and not axes[-1].bits and not isinstance(plain(bits), int):
            raise ValueError(f"bits is {depth} for {label}, which is no pair (low, high). Pass 0 for that axis.")
    return BoxDomain(axes, dtype, device), names


def _entries(bounds: Any) -> tuple[list[Any], list[str] | None]:
    if is_series(bounds) and not all(isinstance(entry, Real) for entry in bounds):
        bounds = dict(bounds) if all(isinstance(label, str) for label in bounds.index) else list(bounds)
    elif hasattr(bounds, "iloc") and not is_series(bounds):
        bounds = bounds_of_frame(bounds)
    if isinstance(bounds, Mapping) and bounds:
        if not all(isinstance(name, str) for name in bounds):
            raise TypeError(f"bounds has the keys {list(bounds)}. Name each axis by a string, or pass a list.")
        return list(bounds.values()), list(bounds)
    if is_law(bounds) or isinstance(bounds, range | Set):
        return [bounds], None
    if isinstance(bounds, list | tuple) and bounds:
        is_pair = len(bounds) == 2 and all(isinstance(plain(end), Real) for end in bounds)
        if not is_pair and not all(isinstance(entry, list | tuple) for entry in bounds):
            return list(bounds), None
    box = as_points(None if isinstance(bounds, Mapping) else bounds, "bounds", (2,), "one (low, high) for each axis")
    if not len(box) or box.is_complex():
        raise ValueError(f"bounds must hold real numbers, found {bounds!r}. Give each axis as {AN_AXIS}.")
    return box.tolist(), None


def _axis(entry: Any, label: str, nodes: int | None, bits: int, dtype: torch.dtype, device: torch.device) -> Axis:
    entry = plain(entry)
    is_listed = isinstance(entry, range | Set | Real)
    if isinstance(entry, range | Set) and not 0 < len(entry) <= MOST_VALUES:
        raise ValueError(f"{label} has {len(entry):,} values. Give from 1 to {MOST_VALUES:,}, or a pair (low, high).")
    if isinstance(entry, Set) and all(isinstance(level, str) for level in entry):
        places = torch.arange(len(entry), dtype=torch.float64, device=device)
        return replace(Axis.listed(places, torch.ones_like(places)), levels=tuple(sorted(map(str.__str__, entry))))
    numbers = (
        [entry]
        if isinstance(entry, Real)
        else [*map(plain, entry)]
        if isinstance(entry, range | Set | list | tuple)
        else []
    )
    if not all(isinstance(number, Real | np.bool_) for number in numbers) or not (is_listed or len(numbers) == 2):
        raise ValueError(
            f"{label} must be {AN_AXIS}, found {entry!r}. Pass listed values as a set of numbers, or as one of strings."
        )
    values = torch.tensor([float(number) for number in numbers], dtype=dtype, device="cpu").double().to(device)
    shown = entry if is_listed else tuple(values.tolist())
    if not values.isfinite().all() or not math.isfinite(values.max() - values.min()):
        raise ValueError(f"{label} = {shown} is not finite. For an unbounded input, pass its distribution.")
    if is_listed or numbers[0] == numbers[1]:
        return Axis.listed(values.unique(), torch.ones_like(values.unique()))
    low, high = values.tolist()
    if not low < high:
        problem = "is reversed. Give (low, high)" if low > high else f"has no width in {dtype}. Shift it towards zero"
        raise ValueError(f"{label} = {shown} {problem}.")
    if bits:
        return Axis.uniform((low, high), polynomials.halves(device), bits)
    rule = polynomials.fejer(FINEST, device) if nodes is None else polynomials.gauss(nodes, device)
    return Axis.uniform((low, high), rule, adaptive=nodes is None)


def _per_axis(value: Any, name: str, axes: int, allowed: range, why: str) -> list[int]:
    value = plain(value)
    if not isinstance(value, list | tuple):
        value = [value] * axes
    if len(value) != axes:
        raise ValueError(f"{name} has {len(value)} entries, but bounds has {axes} axes. Pass one int, or one for each.")
    counts = [whole_number(entry, name, allowed[0]) for entry in value]
    if max(counts) > allowed[-1]:
        raise ValueError(f"{name} must be at most {allowed[-1]}, found {max(counts)}. Pass less: {why}.")
    return counts
