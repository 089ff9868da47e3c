"""The points that a user brings to a fit: hints, and runs that are already made."""

from __future__ import annotations

import hashlib
from collections.abc import Container, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._algebra.indices import first_occurrence, nearest_node
from .._algebra.linalg import widened
from .._algebra.polynomials import Rule
from .._algebra.sampling import Sampler
from .._api.options import as_hints
from .._methods.regression.alignment import is_aligned
from .._methods.task import Data, Runs
from .._source.patch import Patch, Selection
from .axes import BETWEEN
from .box import BoxGrid
from .layout import Axes

FEWEST_SCATTERED = 16  # rows; a cross begins with more, so others are no cross's runs, and all count as scattered


def nearest_indices(places: Tensor, rules: Sequence[Rule]) -> Tensor:
    """The nodes that are nearest to (K, modes) places."""
    return torch.stack([nearest_node(rule.nodes, x) for rule, x in zip(rules, places.T, strict=True)], 1)


def read_hints(hints: Any, axes: Axes) -> Tensor:
    """(K, modes) places."""
    return _places(as_hints(hints, (len(axes.bounds),), "coordinates"), axes, "hints")


class Given(NamedTuple):
    """The user's data, in each of the forms that a fit needs."""

    table: tuple[Tensor, Tensor]  # as they came: (N, d) and (N, outputs or 1)
    scattered: Data  # the runs that worked and that no cross has chosen, with the mean value at a repeated point
    runs: Runs

    @property
    def failed(self) -> Tensor:
        """The (K, d) points of the runs that failed."""
        x, y = self.table
        return x[~y.isfinite().all(1).to(x.device)]

    def digest(self) -> str:
        return hashlib.sha256(b"".join(widened(part).numpy(force=True).tobytes() for part in self.table)).hexdigest()


def read_places(data: Any, axes: Axes) -> Tensor:
    """The (N, modes) places of a pair (x, y), or of x alone, which may be empty."""
    is_pair = isinstance(data, tuple | list) and len(data) == 2 and not _is_point(data[0], len(axes.bounds))
    return _places(_read_x(data[0] if is_pair else data, axes, 0), axes, "data's x")


def _is_point(value: Any, d: int) -> bool:
    """Whether it has too few axes to be the x of a pair."""
    if isinstance(value, Mapping):
        return False
    return bool((value if hasattr(value, "ndim") else np.array(value, dtype=object)).ndim < min(d, 2))


def read_data(data: Any, axes: Axes, grid: BoxGrid, skips: bool) -> Given:
    if not isinstance(data, tuple | list) or len(data) != 2:
        raise TypeError(
            f"data must be a pair (x, y), found {type(data).__name__}. "
            "From a table, pass its input columns and its output columns."
        )
    x, y, outputs = _read_x(data[0], axes), _array(data[1], "data's y"), grid.outputs
    if y.shape not in ((len(x), outputs or 1), (len(x),) * ((outputs or 1) == 1) or None):
        remedy = f"pass outputs={y.shape[1]}" if y.dim() == 2 and len(y) == len(x) else "correct it"
        raise ValueError(
            f"data's y has shape {tuple(y.shape)} for {len(x)} points. Give ({len(x)}, {outputs or 1}), or {remedy}."
        )
    table = x, y.reshape(len(x), -1)
    places, y = _places(x, axes, "data's x"), widened(table[1].to(axes.bounds.device))
    works = y.isfinite().all(1)
    if not works.all() and not (skips and works.any()):
        remedy = "Pass at least one run that worked" if skips else "Leave such runs out, or pass on_failure='skip'"
        raise ValueError(
            f"data's y is not finite in row {int((~works).nonzero()[0])}, and {int((~works).sum())} in all. {remedy}."
        )
    is_exact, is_chosen = _provenance(x, places, grid)
    is_chosen &= (works & ~is_chosen).sum() >= FEWEST_SCATTERED
    runs = Runs(nearest_indices(places, grid.rules), y, is_exact, is_exact & is_chosen)
    return Given(table, _averaged(places[works & ~is_chosen], y[works & ~is_chosen]), runs)


def from_columns(columns: Mapping[Any, Any], names: list[str] | None, name: str) -> Tensor:
    """The (..., d) points of a dict such as `design` gives: by the inputs' `names`, or without any in its own order."""
    _require_columns(columns, names or [], name)
    found = [columns[key] for key in names or columns]
    found = [column if isinstance(column, Tensor) else _array(column, name) for column in found]
    if len(shapes := sorted({tuple(column.shape) for column in found})) != 1:
        raise ValueError(f"{name} has columns of the shapes {shapes}. Give one of the same shape for each input.")
    return torch.stack(found, -1)


def _require_columns(columns: Container[Any], names: list[str], name: str) -> None:
    if missing := [key for key in names if key not in columns]:
        raise ValueError(f"{name} has no column {missing[0]!r}. Give it one for each of {names}.")


def _read_x(given: Any, axes: Axes, fewest: int = 1) -> Tensor:
    """(N, d), from an array, a table or a dict of columns."""
    d, names = len(axes.bounds), axes.layout.names
    if names is not None and hasattr(given, "columns"):
        _require_columns(given.columns, names, "data's x")
        given = given[names]
    x = from_columns(given, names, "data's x").detach() if isinstance(given, Mapping) else _array(given, "data's x")
    x = x[:, None] if d == x.dim() == 1 else x
    if x.dim() != 2 or x.shape[1] != d or len(x) < fewest or x.is_complex():
        raise ValueError(
            f"data's x has shape {tuple(x.shape)} and {x.dtype}. Give N >= {fewest} real points, (N, {d})."
        )
    return x


def _averaged(places: Tensor, values: Tensor) -> Data:
    places, groups, counts = places.unique(dim=0, return_inverse=True, return_counts=True)
    means = values.new_zeros(len(places), values.shape[1]).index_add_(0, groups, values) / counts[:, None]
    order = Sampler(0, places.device).fractions(len(places)).argsort()
    return Data(places, means, counts.double()).take(order)


def _provenance(x: Tensor, places: Tensor, grid: BoxGrid) -> tuple[Tensor, Tensor]:
    """For each row, whether it is at a node to the last bit, and whether an earlier cross or its check has chosen it.

    Every row of listed inputs is at a node, so those tell nothing of the second.
    """
    columns = []
    for own, place in zip(grid.domain.places, places.T, strict=True):
        ascending, order = own.sort(stable=True)
        columns.append(order[nearest_node(ascending, place)])
    points = torch.stack(columns, 1)
    arguments = grid.domain.arguments(Selection.whole(Patch.points(points)), False)
    is_ours = (widened(arguments) == widened(x).to(grid.device)).all(1)
    beyond = points - points.new_tensor(grid.sizes)
    is_exact, is_chosen = is_ours & (beyond < 0).all(1), is_ours & (beyond >= BETWEEN).any(1)
    if any(axis.is_continuous for axis in grid.axes) and is_exact.any():
        firsts, groups = first_occurrence(points[is_exact]).unique(return_inverse=True)
        is_chosen[is_exact] = is_aligned(points[is_exact][firsts], grid.measure)[groups]
    return is_exact, is_chosen


def _array(value: Any, name: str) -> Tensor:
    if isinstance(value, Tensor):
        return value.detach()
    try:
        array = np.array(value, order="C")
        return torch.tensor(array if array.dtype.kind in "fc" else array.astype(float), device="cpu")
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} is no array of numbers ({error}). Pass only numeric columns.") from error


def _places(points: Tensor, axes: Axes, name: str) -> Tensor:
    bounds = axes.bounds
    points = points.to(bounds.dtype if points.device != bounds.device else points.dtype).to(bounds.device)
    axes.require_inside(points, name)
    return widened(torch.stack(axes.places(widened(points).to(bounds.device) if bounds.is_cpu else points), 1))
