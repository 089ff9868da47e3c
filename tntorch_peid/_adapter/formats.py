"""TnTorch's tensors and domains, as plain cores and axes."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Mapping, Sequence, Sized
from numbers import Integral
from typing import Any

import numpy as np
import tntorch as tn
import torch
from torch import Tensor

from .._algebra.linalg import CPU
from .._limits import Memory, require_size
from .._source.domain import AxesDomain, Domain, IndexDomain, TrainsDomain
from .._source.numbers import is_inexact


def write_train(cores: Sequence[Tensor]) -> tn.Tensor:
    return tn.Tensor([core.contiguous() for core in cores])


def read_train(tensor: Any, name: str) -> list[Tensor]:
    """The (r, n, r') cores, with their graphs, of a tensor in any of TnTorch's formats or of a list of cores."""
    if isinstance(tensor, tn.Tensor):
        if tensor.batch:
            raise ValueError(f"{name} is a batched tensor. Pass its members one at a time.")
        one_device([*tensor.cores, *(factor for factor in tensor.Us if factor is not None)], name)
        cores = _as_tt(tensor.cores, tensor.Us)
    else:
        cores = _listed_cores(tensor, name)
    dtype = functools.reduce(torch.promote_types, (core.dtype for core in cores))
    if not is_inexact(dtype):
        dtype = torch.get_default_dtype()
    require_size([core.shape[1] for core in cores], name)
    for k, core in enumerate(cores):
        # The sum is a cheap first look; it can overflow where the entries do not.
        if not core.is_meta and not core.detach().sum().isfinite() and not core.isfinite().all():
            raise ValueError(f"{name} has NaN or inf in core {k}. Pass a finite tensor, or start anew with peid_cross.")
    return [core.to(dtype) for core in cores]


def _as_tt(cores: Sequence[Tensor], factors: Sequence[Tensor | None]) -> list[Tensor]:
    result = []
    for k, (core, factor) in enumerate(zip(cores, factors, strict=True)):
        if factor is not None:
            dtype = torch.promote_types(core.dtype, factor.dtype)
            core = factor.to(dtype) @ core.to(dtype)
        if core.dim() == 2:  # a CP factor
            core = torch.diag_embed(core).transpose(0, 1)
        # TnTorch sums over open ranks at the two ends.
        if k == 0 and len(core) > 1:
            core = core.sum(0, keepdim=True)
        if k == len(cores) - 1 and core.shape[2] > 1:
            core = core.sum(2, keepdim=True)
        result.append(core)
    return result


def _listed_cores(tensor: Any, name: str) -> list[Tensor]:
    if isinstance(tensor, Mapping):
        raise TypeError(f"{name} is a dict, so it and info look swapped. The order is peid_refine(tn_tensor, info).")
    listed = isinstance(tensor, list | tuple)
    if listed and len(tensor) == 2 and isinstance(tensor[1], Mapping):
        raise TypeError(
            f"{name} is the tuple (tensor, info). Unpack it: t, info = tn.cross(...), then peid_refine(t, info)."
        )
    if not listed or not tensor or not all(isinstance(core, Tensor | np.ndarray) for core in tensor):
        raise TypeError(
            f"{name} must be a tntorch.Tensor or a list of cores, found {type(tensor).__name__}. "
            "Wrap a full array as tn.Tensor(array); from another library's train, pass its list of cores."
        )
    cores = [core if isinstance(core, Tensor) else torch.as_tensor(core.copy(), device=CPU) for core in tensor]
    shapes = [tuple(core.shape) for core in cores]
    if any(len(s) != 3 or 0 in s for s in shapes) or [1, *(s[2] for s in shapes)] != [*(s[0] for s in shapes), 1]:
        raise ValueError(
            f"{name} has cores of shapes {shapes}. Give each the shape (r, n, r'), with matching ranks and 1 at "
            "both ends."
        )
    one_device(cores, name)
    return cores


def read_dense(array: Any, name: str) -> Tensor:
    """A full array as a finite tensor without a graph. Integers get the default dtype."""
    if not isinstance(array, Tensor | np.ndarray):
        raise TypeError(f"{name} must be a torch tensor or a NumPy array, found {type(array).__name__}. Convert it.")
    dense = array.detach() if isinstance(array, Tensor) else torch.as_tensor(array.copy(), device=CPU)
    if not dense.dim() or not dense.numel():
        raise ValueError(f"{name} has shape {tuple(dense.shape)}. Pass an array with at least one mode and one entry.")
    if not dense.isfinite().all():
        where = tuple((~dense.isfinite()).nonzero()[0].tolist())
        raise ValueError(f"{name} holds {dense[where].item()} at index {where}. Pass finite entries.")
    return dense if is_inexact(dense.dtype) else dense.to(torch.get_default_dtype())


def one_device(arrays: Iterable[Tensor], name: str) -> torch.device | None:
    devices = {array.device for array in arrays}
    if len(devices) > 1:
        found = " and ".join(sorted(map(str, devices)))
        raise ValueError(f"Found more than one device in {name}: {found}. Move everything to one device with .to().")
    return next(iter(devices), None)


def read_domain(
    domain: Any, tensors: Any, function_arg: str, dtype: torch.dtype, device: torch.device | None
) -> Domain:
    """The grid that `tntorch.cross` samples. `dtype` is for coordinates, `device` for axes that have none."""
    if domain is not None and tensors is not None:
        raise ValueError("Both domain and tensors were given. Pass one: domain for coordinates, tensors for entries.")
    if domain is None and tensors is None:
        raise ValueError("Neither domain nor tensors was given. Pass domain=[axis, ...] or tensors=[tensor, ...].")
    if domain is not None:
        return (IndexDomain if function_arg == "indices" else AxesDomain)(_read_axes(domain, dtype, device))
    if function_arg == "indices":
        raise ValueError(
            "function_arg='indices' needs a domain, but tensors was given, whose entries are the arguments. "
            "Pass domain=list(tensor.shape), or another function_arg."
        )
    return _read_tensors(tensors)


def _read_tensors(tensors: Any) -> TrainsDomain:
    members = list(tensors) if isinstance(tensors, list | tuple) else [tensors]
    if not members or not all(isinstance(member, tn.Tensor) for member in members):
        found = [type(member).__name__ for member in members]
        raise TypeError(f"tensors must be a tntorch.Tensor or a list of them, found {found}. Wrap each in tn.Tensor.")
    trains = [read_train(member, "tensors") for member in members]
    shapes = [[core.shape[1] for core in cores] for cores in trains]
    if any(shape != shapes[0] for shape in shapes):
        raise ValueError(f"tensors have the shapes {shapes}. Pass tensors of one shape.")
    one_device((cores[0] for cores in trains), "tensors")
    return TrainsDomain(trains)


def _read_axes(domain: Any, dtype: torch.dtype, device: torch.device | None) -> list[Tensor]:
    if not isinstance(domain, Sequence | Tensor | np.ndarray) or getattr(domain, "ndim", 1) == 0 or not len(domain):
        raise TypeError(f"domain must be a list of axes, found {domain!r}. Pass one vector or int for each mode.")
    lengths = [_length(axis) for axis in domain]
    require_size(lengths, "domain")
    Memory().require("Use shorter modes in domain", indices=sum(lengths))
    device = one_device((axis for axis in domain if isinstance(axis, Tensor)), "domain") or device
    if device is None:  # lists and arrays are on the host, and only a domain of ints alone follows the default device
        device = torch.get_default_device() if all(isinstance(axis, Integral) for axis in domain) else CPU
    return [_read_axis(axis, k, dtype, device) for k, axis in enumerate(domain)]


def _length(axis: Any) -> int:
    """Of an axis that may yet turn out malformed."""
    return (
        int(axis)
        if isinstance(axis, Integral)
        else len(axis)
        if isinstance(axis, Sized) and getattr(axis, "shape", None) != ()
        else 0
    )


def exact_nodes(domain: Any) -> list[Tensor]:
    """The axes of a well-formed `domain` as the user gave them, before any rounding."""
    return [_read_axis(axis, k, torch.float64, CPU).detach() for k, axis in enumerate(_on_host(domain))]


def _on_host(domain: Any) -> list[Any]:
    return [axis.cpu() if isinstance(axis, Tensor) else axis for axis in domain]


def _read_axis(axis: Any, k: int, dtype: torch.dtype, device: torch.device | None) -> Tensor:
    if isinstance(axis, Integral) and int(axis) > 0:
        return torch.arange(int(axis), dtype=dtype, device=device)
    if isinstance(axis, list | tuple | range | np.ndarray) and np.asarray(axis).dtype.kind in "biuf":
        axis = torch.as_tensor(np.array(axis), device=CPU).to(device=device, dtype=dtype)
    if not isinstance(axis, Tensor) or axis.dim() != 1 or not len(axis) or axis.is_complex():
        found = f"shape {tuple(axis.shape)} and dtype {axis.dtype}" if isinstance(axis, Tensor) else repr(axis)
        raise ValueError(
            f"domain[{k}] must be a real vector of nodes or a positive int, found {found}. "
            "Pass a list with one such axis for each mode."
        )
    return axis.to(dtype)
