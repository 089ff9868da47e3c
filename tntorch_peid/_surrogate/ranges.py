"""`bounds` from tables: the ranges of the data's columns, or a table of lower and upper ends."""

from __future__ import annotations

import collections
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._source.numbers import is_missing
from .reader import array_of, as_tensor, read_values
from .table import Columns, columns_of, folded, is_series, row_labels

LOWER = {"min", "minimum", "lo", "low", "lower", "lowerbound", "lb", "start", "from"}  # labels that name an end
UPPER = {"max", "maximum", "hi", "high", "upper", "upperbound", "ub", "stop", "end", "to"}


def bounds_of_data(x: Any, y: Any) -> list[Any] | dict[str, Any]:
    """One input for each column of x, but for named ones that repeat a column of y. `y` may be None."""
    table = Columns([x.name], [x]) if is_series(x) else columns_of(x)
    if table is None:
        array = array_of(x.detach().cpu() if isinstance(x, Tensor) else x, "data's x")
        if array.ndim not in (1, 2) or not array.size:
            raise ValueError(f"data's x has shape {array.shape}. With bounds=None, give N >= 1 points, (N, d).")
        array = np.array(x, dtype=object) if isinstance(x, list | tuple) and _has_booleans(x[0]) else array
        columns = list(array.reshape(len(array), -1).T)
        table = Columns(list(range(len(columns))), columns)
    inputs = list(zip(table.labels, table.values, strict=True))
    if table.names is not None and y is not None:
        outputs = read_values(y, row_labels(table.values), "data's y")
        inputs = [(label, column) for label, column in inputs if not _is_among(column, outputs)] or inputs
    entries = [(label, _entry(column, f"Column {label!r} of data's x")) for label, column in inputs]
    return [entry for _, entry in entries] if table.names is None else {str(label): entry for label, entry in entries}


def _has_booleans(row: Any) -> bool:
    return isinstance(row, list | tuple) and any(isinstance(entry, bool | np.bool_) for entry in row)


def _is_among(column: Any, outputs: Tensor) -> bool:
    """By its values, since y may have lost its name, or have kept an input's through arithmetic."""
    try:
        own = as_tensor(column, "data's x").detach()
    except ValueError:  # it is text
        return False
    if own.dim() != 1 or own.shape != outputs.shape[:1] or not outputs.numel():
        return False
    own, outputs = (part.cpu().to(torch.complex128).reshape(len(own), -1) for part in (own, outputs))
    return bool(torch.isclose(own, outputs, 0, 0, equal_nan=True).all(0).any())


def _entry(column: Any, name: str) -> Any:
    array = array_of(column.detach().cpu() if isinstance(column, Tensor) else column, name).ravel()
    if not array.size:
        raise ValueError(f"{name} has no rows. Give at least one run, or pass bounds.")
    if array.dtype.kind in "bOSUT":
        entries = [
            item.decode() if isinstance(item, bytes) else item for item in array.tolist() if not is_missing(item)
        ]
        if entries and all(isinstance(entry, bool | np.bool_) for entry in entries):
            return set(entries)
        if entries and all(isinstance(entry, str) for entry in entries):
            return _levels(entries, name)
    values = as_tensor(array, name).real.double()
    values = values[values.isfinite()]
    if not len(values):
        raise ValueError(f"{name} holds no finite number. Leave it out, or pass bounds.")
    if str(getattr(column, "dtype", "")) == "category":
        return set(values.tolist())
    low, high = map(float, values.aminmax())
    gap = (high - low) / max(1, len(values) - 1)
    return low - gap, high + gap


def _levels(entries: list[str], name: str) -> set[str]:
    counts = collections.Counter(entries)
    if 2 * list(counts.values()).count(1) > len(entries):
        raise ValueError(
            f"{name} is text, such as {entries[0]!r}, and most rows have a string of their own, from which nothing "
            "follows for a new row. Convert it to numbers, leave it out, or pass bounds."
        )
    return set(counts)


def bounds_of_frame(frame: Any) -> list[Any] | dict[str, Any]:
    """Of a data frame with the ends in two rows, as `agg(["min", "max"])` and `describe()` have, or in two columns."""
    ways = [(way, _ends(way)) for way in (frame, frame.T)]
    found = [(way, ends) for way, ends in ways if ends] or [(way, [0, 1]) for way, _ in ways if way.shape[1] == 2]
    if len(found) == 2 and not any(isinstance(label, str) for label in frame.columns):
        found = found[:1]  # as for an array, each row is an input
    if len(found) != 1:
        raise ValueError(
            f"bounds is a table with the rows {list(frame.index)} and the columns {list(frame.columns)}, which do not "
            "tell where the ends are. Label two rows or two columns 'min' and 'max', or pass a dict of pairs."
        )
    ((way, ends),) = found
    table = Columns(list(way.index), [tuple(pair) for pair in way.iloc[:, ends].to_numpy().tolist()])
    is_named = table.names is not None and way.index.is_unique
    return dict(zip(table.labels, table.values, strict=True)) if is_named else table.values


def _ends(frame: Any) -> list[int] | None:
    """The places of the column of lower ends and of that of upper ends, if the labels name them."""
    found = [[k for k, label in enumerate(frame.columns) if folded(str(label)) in words] for words in (LOWER, UPPER)]
    return [places[0] for places in found] if all(len(places) == 1 for places in found) else None
