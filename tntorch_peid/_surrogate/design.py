"""`Surrogate.design`: the points that a regression would take next, for runs that Python cannot make."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from .._algebra.indices import distinct, positions
from .._algebra.measure import TAIL
from .._algebra.sampling import Sampler
from .._algebra.spacing import continued, design_fractions
from .._api.options import checked_seed, whole_number
from .._limits import Memory
from .._source.state import plain_algebra, require_no_transform
from .axes import Axis, Kind, from_law_places
from .bounds import read_box
from .box import BoxGrid
from .laws.discretisation import quantiles
from .layout import Axes, axes_state, completed
from .levels import as_table
from .points import nearest_indices, read_places, with_or_without_values
from .ranges import bounds_of_data


def design(bounds: Any, count: Any, data: Any, seed: Any) -> Any:
    require_no_transform()
    count = whole_number(count, "count", 1)
    with plain_algebra():
        if bounds is None and data is not None:
            bounds = bounds_of_data(*with_or_without_values(data, 1 if isinstance(data, tuple) else 2))
        domain, names = read_box(bounds, None, None, torch.float64, None)
        grid = BoxGrid(domain, None, tuple(range(domain.arity)))
        sampler, axes = Sampler(checked_seed(seed), grid.device), Axes.of(completed(axes_state(domain, names)))
        places = grid.no_points().double()
        if data is not None:
            places = read_places(data, axes)
        Memory().require("Lower count", indices=(len(places) + count) * domain.arity)
        taken = nearest_indices(places, grid.rules)
        if any(axis.is_continuous for axis in domain.axes):
            x = _scattered(grid, taken, count, sampler)
        else:
            points = _listed(grid, distinct(taken), count, sampler)
            x = torch.stack([axis.coordinates[index] for axis, index in zip(domain.axes, points.T, strict=True)], 1)
        return as_table(x.to(domain.arrays[0].device), names, axes.layout.levels)


def _scattered(grid: BoxGrid, taken: Tensor, count: int, sampler: Sampler) -> Tensor:
    """At the laws' quantiles, and not at nodes: no grid has to hold these points."""
    fractions = design_fractions(sampler, len(taken) + count, len(grid.axes)).clamp(TAIL, 1 - TAIL)
    nodes, probabilities = grid.measure.quantiles(fractions), grid.measure.probabilities
    chosen = continued(probabilities(nodes), probabilities(taken), count)[:count]
    columns = zip(grid.axes, fractions[chosen].T, nodes[chosen].T, strict=True)
    return torch.stack(
        [_arguments(axis, u) if axis.is_continuous else axis.coordinates[i] for axis, u, i in columns], 1
    )


def _arguments(axis: Axis, probabilities: Tensor) -> Tensor:
    if axis.kind == Kind.UNIFORM:
        return axis.bounds[0] + (axis.bounds[1] - axis.bounds[0]) * probabilities
    return from_law_places(quantiles(axis.rule.nodes, axis.rule.weights, probabilities), axis.kind, axis.table)


def _listed(grid: BoxGrid, taken: Tensor, count: int, sampler: Sampler) -> Tensor:
    """Distinct indices that are not `taken`."""
    if count > (left := math.prod(grid.sizes) - len(taken)):
        raise ValueError(
            f"count is {count}, but these listed inputs have only {left} combinations that are not in data. "
            "Pass at most that."
        )
    wanted, probabilities = len(taken) + count, grid.measure.probabilities
    points = distinct(grid.measure.quantiles(design_fractions(sampler, 2 * wanted, len(grid.sizes))))
    points = sampler.top_up(points, grid.sizes, wanted)
    points = points[continued(probabilities(points), probabilities(taken), count)]
    return points[positions(points, taken) < 0][:count]
