"""From a call's tensor, info and source arguments to one checked function on a grid, and its pivots."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from .._adapter.formats import one_device, read_grid
from .._adapter.info import Origin, made_for_other_sizes, origin_of
from .._algebra.pivots import IndexSets
from .._source.function import GridFunction
from .options import one_of
from .pivots import Pivots


def grid_function(origin: Origin, device: torch.device | None = None) -> GridFunction:
    if not callable(origin.function):
        raise TypeError(f"function must be callable, found {type(origin.function).__name__}. Pass the function itself.")
    one_of(origin.function_arg, "function_arg", ("vectors", "matrix"))
    grid = read_grid(origin.domain, origin.tensors, origin.dtype, device)
    return GridFunction(origin.function, grid, origin.function_arg)


def fresh_origin(function: Any, domain: Any, tensors: Any, function_arg: Any) -> Origin:
    """The source of a call that starts from nothing. Coordinates get the default dtype, as in `tntorch.cross`."""
    return Origin(function, domain, tensors, function_arg, torch.get_default_dtype())


def resolve_source(
    cores: Sequence[Tensor], info: Any, function: Any, domain: Any, tensors: Any, function_arg: Any
) -> tuple[Origin, GridFunction]:
    """What `info` remembers, with each explicit argument in its place, checked against the tensor."""
    if not isinstance(info, Mapping | Pivots | None):
        raise TypeError(
            f"info must be the dict from tn.cross, a Pivots or None, found {type(info).__name__}. "
            "Pass a function by keyword: function=f."
        )
    known = origin_of(info)
    gridless = domain is None and tensors is None
    if known is None:
        if gridless or (function is None and tensors is None):
            raise ValueError(_no_source(info, function is None, gridless))
        known = Origin(_identity, None, None, "vectors", _coordinate_dtype(cores[0], info, domain))
    if gridless:
        domain, tensors = known.domain, known.tensors
    origin = Origin(
        known.function if function is None else function,
        domain,
        tensors,
        known.function_arg if function_arg is None else function_arg,
        known.dtype,
    )
    sampled = grid_function(origin, cores[0].device)
    argument, shape = sampled.grid.argument, [core.shape[1] for core in cores]
    if sampled.grid.shape != shape:
        raise ValueError(
            f"info does not belong to tn_tensor: its {argument} has shape {sampled.grid.shape}, and tn_tensor has "
            f"shape {shape}. Pass the info that came with this tensor."
            if gridless
            else f"{argument} has shape {sampled.grid.shape}, but tn_tensor has shape {shape}. "
            f"Pass the {argument} that the tensor was made on."
        )
    one_device([cores[0], sampled.grid.arrays[0]], f"tn_tensor and {argument}")
    return origin, sampled


def _identity(x: Tensor) -> Tensor:
    return x


def _coordinate_dtype(core: Tensor, info: Any, domain: Any) -> torch.dtype:
    """The default dtype, which a cross gave to coordinates. A double train from elsewhere keeps its double axes."""
    foreign = not isinstance(info, Mapping) and core.real.dtype == torch.float64 and isinstance(domain, list | tuple)
    if foreign and any(str(getattr(axis, "dtype", "")).endswith("float64") for axis in domain):
        return torch.float64
    return torch.get_default_dtype()


def _no_source(info: Any, no_function: bool, no_grid: bool) -> str:
    missing = " and ".join(name for name, absent in (("function", no_function), ("domain", no_grid)) if absent)
    cause = (
        "this info does not remember its source. That happens when it was loaded or rebuilt, when tn.cross ran or was "
        "imported by name before tntorch_peid was imported, or when TNTORCH_PEID_NO_HOOK is set"
        if isinstance(info, Mapping)
        else "without an info from tn.cross nothing remembers the source"
    )
    return (
        f"The {missing} must be given, since new points have to be evaluated and {cause}. "
        "Call peid_refine(t, info, function=f, domain=domain), with tensors= or function_arg= if the cross had them."
    )


def resolve_pivots(info: Any, shape: Sequence[int], ranks: Sequence[int]) -> IndexSets | None:
    """The pivots of `info`, or None where they are to be taken from the tensor."""
    if info is None:
        return None
    pivots = info if isinstance(info, Pivots) else Pivots.from_info(info)
    remedy = "Pass the info that came with this tensor, or info=None with function= and domain=."
    if len(pivots.left) != len(ranks):
        raise ValueError(
            f"info does not belong to tn_tensor: its pivots are for {len(pivots.left) + 1} modes, and tn_tensor has "
            f"{len(shape)}. {remedy}"
        )
    sizes = torch.tensor(shape, device="cpu")
    for k, (left, right) in enumerate(zip(pivots.left, pivots.right, strict=True)):
        largest = torch.cat([left.amax(0).cpu(), right.amax(0).cpu()])
        if (largest >= sizes).any():
            mode = int((largest >= sizes).nonzero()[0])
            raise ValueError(
                f"info does not belong to tn_tensor: the pivots of bond {k} hold index {int(largest[mode])}, which is "
                f"out of range for mode {mode} of size {shape[mode]}. {remedy}"
            )
    if isinstance(info, Pivots):
        return IndexSets(pivots.left, pivots.right)
    if made_for_other_sizes(info, shape):
        raise ValueError(f"info does not belong to tn_tensor: it was made for another shape than {shape}. {remedy}")
    # Other ranks mean that the tensor was rounded or changed since, so its own pivots are the better ones.
    return IndexSets(pivots.left, pivots.right) if [len(rows) for rows in info["lsets"][1:]] == list(ranks) else None
