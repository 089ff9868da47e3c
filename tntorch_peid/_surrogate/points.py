"""The points that a user brings to a fit: hints, and runs that are already made."""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._algebra.indices import first_occurrence, nearest_node
from .._algebra.linalg import widened
from .._algebra.polynomials import Rule
from .._algebra.sampling import Sampler
from .._api.options import as_hints, require_few_hints
from .._methods.regression.alignment import is_aligned
from .._methods.task import Data, Runs
from .._source.cache_file import SHELLS
from .._source.patch import Patch, Selection
from .axes import BETWEEN, Kind, from_law_places
from .box import BoxGrid
from .layout import Axes
from .reader import input_columns, read_points, read_values
from .table import columns_of, is_series, row_labels

FEWEST_SCATTERED = 16  # rows; a cross begins with more, so others are no cross's runs, and all count as scattered
LIKELY_SHELL, FAR_SHELL = 20, 30  # tails of about 1e-6, where a design ends, and of 1e-9, which no sample reaches
BEYOND = 0.05  # standard deviations past the far shell, so that the end of a short tail is no far place
NEGLIGIBLE_MOVE = 1e-3  # standard deviations


def nearest_indices(places: Tensor, rules: Sequence[Rule]) -> Tensor:
    """The nodes that are nearest to (K, modes) places."""
    return torch.stack([nearest_node(rule.nodes, x) for rule, x in zip(rules, places.T, strict=True)], 1)


def read_hints(hints: Any, axes: Axes) -> Tensor:
    """(K, modes) places. A single point may come alone."""
    d, count = len(axes.bounds), require_few_hints(hints)
    points = axes.bounds.new_zeros(0, d) if hints is None or not count else read_points(hints, axes, "hints")
    return _places(as_hints(points, (d,), "coordinates"), axes, "hints")


class Given(NamedTuple):
    """The user's data, in each of the forms that a fit needs."""

    table: tuple[Tensor, Tensor]  # as they came: (N, d) and (N, outputs or 1)
    scattered: Data  # the runs that worked and that no cross has chosen, with the mean value at a repeated point
    runs: Runs
    warnings: list[str]

    @property
    def failed(self) -> Tensor:
        """The (K, d) points of the runs that failed."""
        x, y = self.table
        return x[~y.isfinite().all(1).to(x.device)]

    def digest(self) -> str:
        return hashlib.sha256(b"".join(widened(part).numpy(force=True).tobytes() for part in self.table)).hexdigest()


def read_places(data: Any, axes: Axes) -> Tensor:
    """The (N, modes) places of a pair (x, y), or of x alone, which may be empty."""
    return _places(_read_x(with_or_without_values(data, len(axes.bounds))[0], axes, 0), axes, "data's x")


def with_or_without_values(data: Any, d: int) -> tuple[Any, Any]:
    """(x, y), where y is None if the data are x alone, for d inputs."""
    is_pair = isinstance(data, tuple | list) and len(data) == 2 and not _is_point(data[0], d)
    return (data[0], data[1]) if is_pair else (data, None)


def _is_point(value: Any, d: int) -> bool:
    """Whether it has too few axes to be the x of a pair."""
    if not is_series(value) and (table := columns_of(value)) is not None:
        value, d = table.values[0], 1
    return bool((value if hasattr(value, "ndim") else np.array(value, dtype=object)).ndim < min(d, 2))


def as_pair(data: Any) -> tuple[Any, Any]:
    if not isinstance(data, tuple | list) or len(data) != 2:
        raise TypeError(
            f"data must be a pair (x, y), found {type(data).__name__}. "
            "From a table, pass its input columns and its output columns."
        )
    return data[0], data[1]


def read_data(data: Any, axes: Axes, grid: BoxGrid, skips: bool) -> Given:
    (points, values), outputs = as_pair(data), grid.outputs
    columns = input_columns(points, axes.layout.names, len(axes.bounds), "data's x") or [points]
    x, y = _read_x(points, axes), read_values(values, row_labels(columns), "data's y")
    if y.shape not in ((len(x), outputs or 1), (len(x),) * ((outputs or 1) == 1) or None):
        remedy = f"pass outputs={y.shape[1]}" if y.dim() == 2 and len(y) == len(x) and y.numel() else "correct it"
        raise ValueError(
            f"data's y has shape {tuple(y.shape)} for {len(x)} points. Give ({len(x)}, {outputs or 1}), or {remedy}."
        )
    table = x, y.reshape(len(x), -1)
    places, y = _places(x, axes, "data's x"), widened(table[1].to(axes.bounds.device))
    works = y.isfinite().all(1)
    if not works.all() and not (skips and works.any()):
        remedy = "Pass at least one run that worked" if skips else "Leave such runs out, or pass on_failure='skip'"
        raise ValueError(
            f"data's y is missing or not finite in row {int((~works).nonzero()[0])}, and {int((~works).sum())} in all. "
            f"{remedy}."
        )
    is_exact, is_chosen = _provenance(x, places, grid)
    nearer, is_far = _within_the_laws(places, widened(x).to(grid.device), grid)
    is_ours = (is_exact | is_chosen)[:, None]  # a cross goes further out, and a regression takes its runs with care
    places, is_far = places.where(is_ours, nearer), is_far & ~is_ours & works[:, None]
    warnings = _of_far_rows(x, is_far, works, axes, grid)
    works &= ~is_far.any(1)
    is_chosen &= (works & ~is_chosen).sum() >= FEWEST_SCATTERED
    runs = Runs(nearest_indices(places, grid.rules), y, is_exact, is_exact & is_chosen)
    return Given(table, _averaged(places[works & ~is_chosen], y[works & ~is_chosen]), runs, warnings)


def _read_x(given: Any, axes: Axes, fewest: int = 1) -> Tensor:
    x = read_points(given, axes, "data's x").detach()
    if x.dim() != 2 or len(x) < fewest:
        raise ValueError(f"data's x has shape {tuple(x.shape)}. Give N >= {fewest} points, (N, {len(axes.bounds)}).")
    return x


def _within_the_laws(places: Tensor, x: Tensor, grid: BoxGrid) -> tuple[Tensor, Tensor]:
    """The places, drawn in from the far tails of the laws; and for each, whether that has changed its x.

    One row out there can spoil a regression. At the origin of a logarithm, x is the same for all such places.
    """
    places, is_far = places.clone(), torch.zeros_like(places, dtype=torch.bool)
    for k, (axis, (number, _)) in enumerate(zip(grid.axes, grid.modes, strict=True)):
        if axis.kind in (Kind.LAW, Kind.LOG_LAW):
            likely, (low, high) = axis.places[-2 * SHELLS :].view(2, SHELLS).T[[LIKELY_SHELL, FAR_SHELL]]
            is_beyond = (places[:, k] < low - BEYOND) | (places[:, k] > high + BEYOND)
            places[:, k] = torch.where(is_beyond, places[:, k].clamp(*likely), places[:, k])
            moves = (x[:, number] - from_law_places(places[:, k], axis.kind, axis.table)).abs()
            is_far[:, k] = is_beyond & (moves > NEGLIGIBLE_MOVE * axis.coordinates[len(axis.rule) :][:BETWEEN].std())
    return places, is_far


def _of_far_rows(x: Tensor, is_far: Tensor, works: Tensor, axes: Axes, grid: BoxGrid) -> list[str]:
    """A warning, if there are any. Raises ValueError if no other row has worked."""
    if not is_far.any():
        return []
    (row, mode), count = is_far.nonzero()[0].tolist(), int(is_far.any(1).sum())
    axis = grid.modes[mode][0]
    found = (
        f"data's x[{row}] has {x[row, axis].item():g} on {axes.layout.label(axis)}, where its law has no probability "
        "to speak of. Check its units, and whether it stands for a missing value."
    )
    if count == int(works.sum()):
        raise ValueError(f"{found} Every row is as far out.")
    return [f"{count:,} rows of data were left out of the fit: {found}"]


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


def _places(points: Tensor, axes: Axes, name: str) -> Tensor:
    bounds = axes.bounds
    points = points.to(bounds.dtype if points.device != bounds.device else points.dtype).to(bounds.device)
    axes.require_inside(points, name)
    return widened(torch.stack(axes.places(widened(points).to(bounds.device) if bounds.is_cpu else points), 1))
