"""The estimated error of a surrogate at each point: what a fit stores of it, and its evaluation.

    error(x)^2 = floor^2 + deviation(x)^2 (absolute + relative |s(x)|)^2 + (machine epsilon size)^2,

with the four terms for each output. The deviation is a regression's, and a cross has only the floor.
"""

from __future__ import annotations

import math
from collections.abc import Mapping

import torch
from torch import Tensor

from .._algebra.linalg import norm, unit, widened
from .._methods.regression.features import DEGREES, Polynomials, polynomials_of
from .._methods.regression.posterior import Deviations, deviation_of, flattery
from .._methods.task import Outcome, Posterior
from .axes import Kind
from .diagnosis import FEWEST
from .expansion import Expansion
from .layout import Axes
from .source import BoxSource
from .verify import Verdict

MOST_MISSES = 512  # points, at which a cross's error is looked at; 30 of them then lie outside their bar
LEAST_SHARE = 1 / 3  # of a cross's root mean square error; a few points can hold most of it, and the rest show none


def error_state(
    expansion: Expansion, source: BoxSource, outcome: Outcome, error: float, verdict: Verdict | None
) -> dict[str, Tensor]:
    """The buffers of docs/formats.md. `error` is the verified one, in the units of the method's own `outcome`."""
    grid = source.grid
    zeros = torch.zeros(grid.outputs or 1, dtype=torch.float64, device=grid.device)
    shift, scale = (zeros, 1.0) if grid.scaling is None else grid.scaling[:2]
    # The cores before the outputs' are orthonormal.
    size = scale * (expansion.size if grid.outputs is None else norm(expansion.cores[-1][:, :, 0], 0)) + shift.abs()
    if outcome.regression is None:
        floor = _of_a_cross(expansion, source, error, verdict)
        return {"error_terms": torch.stack([scale * floor, zeros, zeros, size])}
    posterior, scales, is_logarithmic, fitted, components = outcome.regression.uncertainty
    floor = deviation_of((expansion.at(posterior.places[: len(fitted)], grid) - fitted).abs())  # what the train adds
    if not grid.domain.is_fine:  # the regression cannot see what lies between so few nodes
        floor = floor.clamp_min(math.sqrt(max(0, error**2 - outcome.error**2)) * expansion.size)
    scales = scales * flattery(posterior, polynomials_of(grid), components)
    absolute, relative = (scales * shift.abs(), scales) if is_logarithmic else (scales * scale, zeros)
    return {
        "error_terms": torch.stack([scale * floor, absolute, relative, size]),
        "error_samples": torch.cat([posterior.places, posterior.runs[:, None]], 1),
        "kernel_family": torch.tensor(posterior.family, device=grid.device),
        "kernel_parameters": posterior.parameters,
        "kernel_nugget": zeros.new_tensor(posterior.log_nugget),
        "kernel_sizes": torch.tensor([grid.sizes, posterior.degrees], device=grid.device).T.contiguous(),
    }


def _of_a_cross(expansion: Expansion, source: BoxSource, error: float, verdict: Verdict | None) -> Tensor:
    """From the errors at evenly spread points. On few nodes, only those between them show all of it."""
    grid, samples = source.grid, source.samples
    points = samples.spread()[: None if grid.domain.is_fine else 0, : len(grid.rules)]
    points = samples.known(torch.cat([points[:0] if verdict is None else verdict.points, points])[:MOST_MISSES])
    typical = torch.full((grid.outputs or 1,), error * expansion.size, dtype=torch.float64, device=grid.device)
    if len(points) < FEWEST:
        return typical
    misses = (expansion.at(grid.places(points), grid) - grid.scaled(samples.rows(points))).abs()
    return deviation_of(misses).maximum(LEAST_SHARE * norm(typical) * unit(norm(misses, 0)))


def deviations_of(state: Mapping[str, Tensor], axes: Axes) -> Deviations:
    """Of a regression, from a surrogate's buffers."""
    samples, parameters = (widened(state[name].detach().real) for name in ("error_samples", "kernel_parameters"))
    sizes, degrees = state["kernel_sizes"].T.tolist()
    # A Gauss rule of DEGREES nodes has the same polynomials as the finer one of the fit.
    is_listed = (axes.layout.kinds[axis] == Kind.LISTED for axis, _ in axes.layout.modes)
    rules = axes.rules([size if listed else min(size, DEGREES) for size, listed in zip(sizes, is_listed, strict=True)])
    kernel = int(state["kernel_family"]), parameters, float(state["kernel_nugget"].real)
    posterior = Posterior(samples[:, :-1], samples[:, -1], *kernel, degrees)
    return Deviations(posterior, [Polynomials(rule.nodes, rule.weights) for rule in rules])


def terms_of_an_older_fit(error: float, mean: Tensor, variance: Tensor) -> Tensor:
    """Before format 3, only the relative `error` over the whole box was stored."""
    size = torch.hypot(widened(mean).abs(), widened(variance).sqrt()).detach().view(-1)
    floor = (error * norm(size) / math.sqrt(len(size))).expand_as(size)
    return torch.stack([floor, 0 * size, 0 * size, size])


def errors(terms: Tensor, deviations: Tensor, values: Tensor) -> Tensor:
    """From the (P,) deviations and the surrogate's (P, outputs or 1) values."""
    floor, absolute, relative, size = widened(terms.real)
    floor = torch.hypot(floor, torch.finfo(values.dtype).eps * size).clamp_min(torch.finfo(floor.dtype).tiny)
    deviations = deviations.nan_to_num(math.inf, math.inf)[:, None]  # the polynomials overflow far out in a tail
    scales = absolute + relative * widened(values).abs()
    return torch.hypot(floor, torch.where(scales == 0, 0, deviations) * scales)
