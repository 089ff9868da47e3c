"""From a call's tensor, info and source arguments to one checked function on a grid, and its pivots."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._adapter.formats import one_device, read_domain
from .._adapter.info import Origin, made_for_other_sizes, origin_of
from .._algebra.pivots import IndexSets
from .._source.function import FUNCTION_ARGS, GridFunction
from .._source.state import TorchState
from .options import one_of, whole_number
from .pivots import Pivots


def grid_function(origin: Origin, state: TorchState, device: torch.device | None = None) -> GridFunction:
    """`state` is the caller's, and `device` is for axes that have none."""
    require_function(origin.function, origin.function_arg)
    outputs = None if origin.outputs is None else whole_number(origin.outputs, "outputs", 1)
    domain = read_domain(origin.domain, origin.tensors, origin.function_arg, origin.dtype, device)
    return GridFunction(origin.function, origin.function_arg, outputs, origin.detached, state, domain=domain)


def require_function(function: Any, function_arg: Any) -> None:
    if not callable(function):
        raise TypeError(f"function must be callable, found {type(function).__name__}. Pass the function itself.")
    one_of(function_arg, "function_arg", FUNCTION_ARGS)


class Given(NamedTuple):
    """The arguments that say what to sample; None where one was left out."""

    function: Any
    domain: Any
    tensors: Any
    function_arg: Any
    outputs: Any = None

    def fresh_origin(self, detached: bool = False) -> Origin:
        """For a call that starts from nothing. Coordinates get the default dtype, as in `tntorch.cross`."""
        return Origin(*self[:4], torch.get_default_dtype(), detached, self.outputs)


def resolve_source(cores: Sequence[Tensor], info: Any, given: Given, state: TorchState) -> tuple[Origin, GridFunction]:
    """What `info` remembers, with each explicit argument in its place, checked against the tensor."""
    if not isinstance(info, Mapping | Pivots | None):
        raise TypeError(
            f"info must be the dict from tn.cross, a Pivots or None, found {type(info).__name__}. "
            "Pass a function by keyword: function=f."
        )
    known, (function, domain, tensors, function_arg, outputs) = origin_of(info), given
    gridless = domain is None and tensors is None
    if known is None:
        if gridless or (function is None and tensors is None):
            raise ValueError(_no_source(info, function is None, gridless))
        known = Origin(identity, None, None, "vectors", _coordinate_dtype(cores[0], info, domain))
    if gridless:
        domain, tensors = known.domain, known.tensors
    origin = Origin(
        known.function if function is None else function,
        domain,
        tensors,
        known.function_arg if function_arg is None else function_arg,
        known.dtype,
        known.detached,
        known.outputs if outputs is None else outputs,
    )
    sampled = grid_function(origin, state, cores[0].device)
    argument, shape = sampled.domain.argument, [core.shape[1] for core in cores]
    if sampled.shape != shape:
        raise ValueError(
            f"info does not belong to tn_tensor: its {argument} has shape {sampled.shape}, and tn_tensor has "
            f"shape {shape}. Pass the info that came with this tensor."
            if gridless
            else f"{argument} has shape {sampled.shape}, but tn_tensor has shape {shape}. "
            f"Pass the {argument} that the tensor was made on."
        )
    one_device([cores[0], sampled.domain.arrays[0]], f"tn_tensor and {argument}")
    return origin, sampled


def identity(x: Tensor) -> Tensor:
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
