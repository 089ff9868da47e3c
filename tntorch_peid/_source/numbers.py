"""Numbers as users hold and return them. A masked entry, None, NA and NaT all become NaN."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor


def is_missing(item: Any) -> bool:
    """Of one entry, or of all that a run has returned."""
    if isinstance(item, Tensor | np.ndarray):
        return item is np.ma.masked
    differs = item != item  # pandas' NA answers with itself
    return item is None or (bool(differs) if isinstance(differs, bool | np.bool_) else differs is item)


def as_array(value: Any) -> NDArray[Any]:
    """A new array of any dtype, in which a masked entry is missing."""
    if isinstance(value, list | tuple) and any(issubclass(kind, np.ma.MaskedArray) for kind in set(map(type, value))):
        value = np.ma.stack(value)
    array = np.asarray(value).copy()  # asked for a copy, torch warns, and Arrow and Polars lend their own memory
    if array.dtype.kind in "SU" and not isinstance(value, np.ndarray):  # numbers beside text must stay numbers
        array = np.array(value, dtype=object)
    if isinstance(value, np.ma.MaskedArray) and (mask := np.ma.getmaskarray(value)).any():
        array = array if array.dtype.kind in "fcmM" else array.astype(float if array.dtype.kind in "biu" else object)
        array[mask] = None
    return array


def as_numbers(value: Any, lenient: bool = False) -> NDArray[Any]:
    """A new array of numbers. If `lenient`, text is parsed, and a time counts its own unit.

    Raises TypeError or ValueError if it holds anything else.
    """
    array = as_array(value)
    if array.dtype.kind in "biufc":
        return array.astype(array.dtype.newbyteorder("="), copy=False)
    if array.dtype.kind == "O":
        return np.array([_number(item, lenient) for item in array.flat]).reshape(array.shape)
    if not lenient or array.dtype.kind == "V":
        raise TypeError(f"its dtype is {array.dtype}")
    return np.where(np.isnat(array), math.nan, array.astype(float)) if array.dtype.kind in "mM" else array.astype(float)


def _number(item: Any, lenient: bool) -> complex:
    if is_missing(item):
        return math.nan
    if isinstance(item, str | bytes) and not lenient:
        raise TypeError(f"it holds the text {item!r}")
    return float(item) if isinstance(item, Real | str | bytes) or not np.iscomplexobj(item) else complex(item)


def is_inexact(dtype: torch.dtype) -> bool:
    return dtype.is_floating_point or dtype.is_complex


def joint_dtype(first: torch.dtype | None, second: torch.dtype) -> torch.dtype:
    """That of a function which returns both: complex if either is, and only as precise as the coarser one."""
    if first is None or first == second:
        return second
    if not (is_inexact(first) and is_inexact(second)):
        return torch.promote_types(first, second)
    coarser = max(first, second, key=lambda dtype: torch.finfo(dtype).eps)
    return torch.promote_types(coarser, torch.complex64) if first.is_complex or second.is_complex else coarser


def stacked(results: Sequence[Any], width: int, device: torch.device) -> Tensor:
    """The results of single runs as one tensor, with NaN for a missing one. If all are, it has this `width`."""
    kinds = set(map(type, results))
    if kinds <= {float, int} and width == 1:
        return torch.as_tensor(as_numbers(results), device=device)
    present = [k for k, result in enumerate(results) if not is_missing(result)]
    if not present:
        return torch.full((len(results), width), math.nan, dtype=torch.float64, device=device)
    if len(kinds) == 1 and not isinstance(results[0], Tensor) and len(present) == len(results):
        return torch.as_tensor(as_numbers(results), device=device)
    rows = [_as_row(results[k], width, device) for k in present]
    dtype = functools.reduce(joint_dtype, {row.dtype for row in rows})
    if len(shapes := sorted({tuple(row.shape) for row in rows})) > 1:
        raise ValueError(f"its results have the shapes {shapes}")
    values = torch.stack([row.to(dtype) for row in rows])
    if len(present) == len(results):
        return values
    values = values if is_inexact(dtype) else values.double()
    gaps = values.new_full((len(results), *values.shape[1:]), math.nan)
    return gaps.index_copy(0, torch.tensor(present, device=device), values)


def _as_row(result: Any, width: int, device: torch.device) -> Tensor:
    row = result.to(device) if isinstance(result, Tensor) else torch.as_tensor(as_numbers(result), device=device)
    return row.view(()) if row.numel() == width == 1 else row
