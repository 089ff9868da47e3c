"""The migration of a cache whose laws an earlier release has read otherwise.

A cache holds indices and no coordinates, so its samples keep their meaning only on that release's nodes.
The readings here are part of cache format 3, faults included, and must not change.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from .._api.cache import SampleCache
from .axes import Axis
from .bounds import ReadLaw
from .box import BoxDomain
from .laws.axis import continuous_axis, law_axis
from .laws.discretisation import CUT_OFF, MOST_VALUES, Discretised, TooManyValues, by_quantiles, on_whole_numbers
from .laws.of_scipy import as_map, on_host
from .laws.of_torch import ends_of, first_attempt, log_density


def grid_of_cache(
    cache: Any, grid: BoxDomain, read_box: Callable[[ReadLaw], tuple[BoxDomain, Any]]
) -> tuple[BoxDomain, list[str]]:
    """The `grid`, or its earlier form if the cache is for that, with a warning for each law that was misread."""
    warnings: list[str] = []

    def read_law(law: Any, name: str, nodes: int | None, device: torch.device) -> Axis:
        with torch.no_grad(), np.errstate(all="ignore"):
            earlier = _of_torch(law) if isinstance(law, Distribution) else _of_scipy(law)
        held, right = _nodes(_axis(earlier, None, device)), _nodes(law_axis(law, name, None, device)).moments
        if not (held.meets(right) or earlier.is_heavy):  # a fit tells of a tail that is cut off where it matters
            warnings.append(
                f"cache was made by a release that misread the law of {name}, and the fit keeps that reading to use "
                f"its samples. The mean and the variance are {held.moments[0]:.7g} and {held.moments[1]:.7g} in place "
                f"of {right[0]:.7g} and {right[1]:.7g}. For the right law, fit again with a new cache, and pass as "
                "data= those of this surrogate's runs that the law allows."
            )
        return _axis(earlier, nodes, device)

    if isinstance(cache, SampleCache) and not cache._can_take(grid):
        with suppress(TooManyValues, AttributeError, TypeError, ValueError, RuntimeError):  # that release refused a law
            if cache._can_take(earlier := read_box(read_law)[0]):
                return earlier, warnings
    return grid, []


def _axis(law: Discretised, nodes: int | None, device: torch.device) -> Axis:
    if law.support is None:
        return Axis.listed(law.values.to(device), law.weights.to(device))
    if (axis := continuous_axis(law, nodes, device, most_lost=1)) is None:
        raise ValueError("The law has no polynomials.")
    return axis


def _nodes(axis: Axis) -> Discretised:
    return Discretised(axis.coordinates[: len(axis.rule)], axis.rule.weights, axis.bounds)


def _of_scipy(law: Any) -> Discretised:
    (low, high), below, above = map(float, law.support()), as_map(law, "ppf", "icdf"), as_map(law, "isf", "iccdf")
    if not (hasattr(law, "pmf") and law.pmf(float(below(on_host(0.5)))) > 0):
        return Discretised.of(*by_quantiles(below, above), (low, high))
    if hasattr(listed := getattr(law, "dist", law), "xk"):
        kept = listed.pk > 0
        return Discretised(on_host(listed.xk - listed.xk[0] + low)[kept], on_host(listed.pk[kept]), None)
    first = low if low > -math.inf else float(below(on_host(2 * CUT_OFF)))
    last = high if high - low < MOST_VALUES else float(above(on_host(2 * CUT_OFF)))
    return Discretised.of(*on_whole_numbers(as_map(law, "pmf"), first, last), None)


def _of_torch(law: Any) -> Discretised:
    def mass(x: Tensor) -> Tensor:
        return log_density(law, x.to(law.mean.device)).exp().cpu()

    if not law.support.is_discrete:
        return first_attempt(law)
    if law.has_enumerate_support:
        values = law.enumerate_support().flatten().cpu().double()
        return Discretised.of(values, mass(values), None)
    mean, reach = float(law.mean), -2 * math.log(CUT_OFF) * (float(law.stddev) + 1)
    first = max(ends_of(law.support)[0], math.floor(mean - reach))
    return Discretised.of(*on_whole_numbers(mass, first, mean + reach), None)
