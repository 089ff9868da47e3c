"""The one reader of points and values, for `data`, `hints`, a surrogate's call and its `error`."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._algebra.indices import nearest_node
from .._source.numbers import as_array, as_numbers, is_missing
from .axes import Kind
from .layout import Axes
from .table import aligned, columns_of, is_series, nearest, row_labels


def read_points(given: Any, axes: Axes, name: str) -> Tensor:
    """Real (..., d) points, where a string is its place among its input's. A tensor is taken as it is."""
    d = len(axes.bounds)
    if isinstance(given, Tensor):
        x = given
    elif (columns := input_columns(given, axes.layout.names, d, name)) is None:
        x = _from_array(array_of(given, name), axes, name)
    else:
        x = _joined(columns, axes, name)
    x = x[..., None] if d == 1 and x.dim() < 2 else x
    if x.shape[-1:] != (d,) or x.is_complex():
        raise ValueError(f"{name} has shape {tuple(x.shape)} and {x.dtype}. Give real points, (P, {d}).")
    return x


def input_columns(given: Any, names: Sequence[str] | None, d: int, name: str) -> list[Any] | None:
    """One for each of the d inputs, with their rows in the order of the first. None if `given` is no table."""
    if (table := columns_of(given)) is None:
        return None
    columns = table.of_inputs(names, name)
    if len(columns) != d and is_series(given):  # its labels are those of rows
        return None
    if len(columns) != d:
        wanted = f"the columns {list(names)}, or " if names else ""
        raise ValueError(f"{name} has the columns {table.labels}. Give {wanted}exactly {d} in the order of bounds.")
    return [aligned(column, row_labels(columns), name) for column in columns]


def read_values(given: Any, index: Any, name: str) -> Tensor:
    """An array, or a table with one column for each output. `index` are the labels of the points' rows, or None."""
    if (table := None if is_series(given) else columns_of(given)) is None:
        return as_tensor(aligned(given, index, name), name).detach()
    index = row_labels(table.values) if index is None else index
    return _stacked([as_tensor(aligned(column, index, name), name).detach() for column in table.values], name)


def array_of(given: Any, name: str) -> Any:
    try:
        return as_array(given)
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"{name} is no array of numbers ({error}). Give every row the same length.") from error


def as_tensor(given: Any, name: str) -> Tensor:
    """Of floating-point numbers, unless it is a tensor already."""
    if isinstance(given, Tensor):
        return given
    try:
        array = as_numbers(given, lenient=True)
        return torch.as_tensor(array if array.dtype.char in "efdFD" else array.astype(float), device="cpu")
    except (TypeError, ValueError, RuntimeError, OverflowError) as error:
        raise ValueError(
            f"{name} is no array of numbers ({error}). Correct such entries, or declare an input of text as the set "
            "of its strings."
        ) from error


def _from_array(array: Any, axes: Axes, name: str) -> Tensor:
    d, bounds = len(axes.bounds), axes.bounds
    if d == 1 and array.ndim < 2:
        return _coordinates(array, axes, 0, name)
    if array.shape[-1:] == (d,) and (axes.layout.levels or array.dtype.char in "efO"):
        return _joined(list(np.moveaxis(array, -1, 0)), axes, name)
    x = as_tensor(array, name)
    return x if x.is_complex() else x.to(bounds.dtype).to(bounds.device)


def _joined(columns: list[Any], axes: Axes, name: str) -> Tensor:
    return _stacked([_coordinates(column, axes, axis, name) for axis, column in enumerate(columns)], name)


def _stacked(columns: list[Tensor], name: str) -> Tensor:
    """A single number stands for a constant column."""
    if len(shapes := sorted({tuple(column.shape) for column in columns if column.dim()})) > 1:
        raise ValueError(f"{name} has columns of the shapes {shapes}. Give one of the same shape for each.")
    dtype = functools.reduce(torch.promote_types, (column.dtype for column in columns))
    return torch.stack(torch.broadcast_tensors(*(column.to(dtype) for column in columns)), -1)


def _coordinates(column: Any, axes: Axes, axis: int, name: str) -> Tensor:
    """In the dtype of the axes. A listed value or a bound that a coarser dtype has rounded is exact again."""
    name, bounds = f"{name}, on {axes.layout.label(axis)},", axes.bounds
    if axis in axes.layout.levels and not isinstance(column, Tensor):
        column = _places_of_text(array_of(column, name), axes.layout.levels[axis], name)
    own = as_tensor(column, name)
    if own.is_complex():
        return own
    x = own.to(bounds.dtype).to(bounds.device)
    if not own.is_floating_point() or own.dtype.itemsize >= x.dtype.itemsize:
        return x
    if axes.layout.kinds[axis] == Kind.LISTED:
        exact = axes.values(axis)[nearest_node(axes.values(axis), x.detach())]
    else:
        exact = x.detach().clamp(bounds[axis, 0], bounds[axis, 1])
    return torch.where((exact.to(own.dtype) == x) & x.isfinite(), exact + (x - x.detach()), x)


def _places_of_text(column: Any, levels: Sequence[str], name: str) -> Any:
    """A number is such a place already, unless it could be a string that a reader of files has converted."""
    places = {level: float(place) for place, level in enumerate(levels)}
    takes_places = not any(map(_is_numeral, levels))

    def place(entry: Any) -> Any:
        entry = entry.decode() if isinstance(entry, bytes) else entry
        if is_missing(entry):
            return math.nan
        if entry in places or (takes_places and not isinstance(entry, str)):
            return places.get(entry, entry)
        raise ValueError(
            f"{name} has {entry!r}, which is none of the strings {list(levels)}{nearest(str(entry), levels)}. "
            "Correct it, or fit with that string in bounds."
        )

    return np.array([place(entry) for entry in column.ravel().tolist()], dtype=object).reshape(column.shape)


def _is_numeral(text: str) -> bool:
    try:
        return math.isfinite(float(text))
    except ValueError:
        return False
