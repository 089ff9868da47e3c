"""From a distribution to an axis: its listed values, or the variable and the Gauss rule of its polynomials."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from ..._algebra import polynomials
from ..._algebra.recurrence import lanczos
from ..axes import Axis, Kind, check_probabilities
from .discretisation import (
    CUT_OFF,
    MOST_VALUES,
    TOLERANCE,
    Discretised,
    Inconsistent,
    TooManyValues,
    quantiles,
)
from .of_scipy import read_scipy
from .of_torch import read_torch

LAW_NODES = 255
SYMMETRIC = 0.25  # of the skewness of x; a logarithm that leaves less is the better variable
HEAVIEST_NODE = 0.5  # a Gauss rule with such a weight has spent its nodes on the tails, unless they are light
LIGHT = 5  # the growth of a quantile when its tail's probability is squared; that of an exponential law is 2


def is_law(value: Any) -> bool:
    return isinstance(value, Distribution) or any(hasattr(value, method) for method in ("ppf", "icdf", "logpdf"))


def law_axis(law: Any, name: str, nodes: int | None, device: torch.device) -> Axis:
    """`nodes` is for a continuous law, and None makes it adaptive."""
    own = _read(law, name)
    if own.support is None:
        return Axis.listed(own.values.to(device), own.weights.to(device))
    if nodes is not None and nodes > LAW_NODES:
        raise ValueError(f"nodes must be at most {LAW_NODES} for the distribution {name}, found {nodes}. Pass less.")
    if (axis := continuous_axis(own, nodes, device)) is not None:
        return replace(axis, is_revised=own.is_revised)
    if not own.width(0) > LAW_NODES**2 * math.ulp(own.moments[0]):
        raise ValueError(
            f"{name} is too narrow for floating-point numbers around {own.moments[0]:g}. Pass that number as a fixed "
            "input, or fit in the offset from it."
        )
    raise ValueError(
        f"{name} has tails too heavy for polynomials, which need its moments. Truncate it, as scipy.stats.truncate "
        "does, or pass (0, 1) and apply its inverse distribution function inside your own."
    )


def _read(law: Any, name: str) -> Discretised:
    is_torch = isinstance(law, Distribution)
    if law.event_shape if is_torch else not any(hasattr(law, method) for method in ("ppf", "icdf")):
        raise ValueError(
            f"{name} is a {type(law).__name__}, a multivariate distribution or one without quantiles. Give each input "
            "a law of its own. For correlated inputs, fit in independent normals and transform them inside the "
            "function: docs/surrogates.md has the recipe."
        )
    try:
        with torch.no_grad(), np.errstate(all="ignore"):
            return read_torch(law) if is_torch else read_scipy(law)
    except TooManyValues:
        raise ValueError(
            f"{name} has more than {MOST_VALUES:,} likely values, which is the most that an input can list. Pass a "
            "continuous distribution in its place, or truncate it."
        ) from None
    except Inconsistent as error:
        raise ValueError(
            f"{name} {error}. One of them has lost its digits, or is wrong. Shift and scale the input towards 1, or "
            "pass (0, 1) and apply its inverse distribution function inside your own."
        ) from None
    except (AttributeError, TypeError, ValueError, RuntimeError, OverflowError, IndexError) as error:
        raise ValueError(
            f"{name} is no distribution of one real number that can be read ({error}). "
            "Pass a frozen one, such as scipy.stats.norm(0, 1), with one number for each parameter."
        ) from error


def continuous_axis(
    law: Discretised, nodes: int | None, device: torch.device, most_lost: float = TOLERANCE / 2
) -> Axis | None:
    """In the first variable whose Gauss rule resolves the law.

    A logarithm loses the values that have been rounded to its origin, and `most_lost` limits their probability.
    """
    assert law.support is not None
    values, weights = law.values.to(device), law.weights.to(device)
    choices = [(*variable, HEAVIEST_NODE) for variable in _variables(values, weights, law.support[0])]
    if law.width(CUT_OFF) < LIGHT * law.width(math.sqrt(CUT_OFF)):  # then a heavy node is a peak of the law's own
        choices.append((Kind.LAW, 0.0, 1.0))
    for kind, origin, heaviest in choices:
        variable = values if kind == Kind.LAW else (values - origin).log()
        variable, own = variable[variable.isfinite()], weights[variable.isfinite()]
        centre, scale, _ = _moments(variable, own)
        if not (scale > 0 and own.sum() > 1 - most_lost):
            continue
        places = (variable - centre) / scale
        recurrence = lanczos(places, own, LAW_NODES)[0]
        rule = polynomials.LawRule.of(recurrence, len(recurrence.a))
        if len(rule) == LAW_NODES and rule.weights.max() < heaviest:
            table = torch.cat([places.new_tensor([origin, centre, scale]), *recurrence])
            lower, upper = check_probabilities(device)
            checks = torch.cat([quantiles(places, own, lower), quantiles(places.flip(0), own.flip(0), upper)])
            rule = rule if nodes is None else polynomials.LawRule.of(recurrence, nodes)
            return Axis.of_law(kind, law.support, rule, checks, table, adaptive=nodes is None)
    return None


def _moments(values: Tensor, weights: Tensor) -> tuple[float, float, float]:
    """The mean, the standard deviation and the skewness."""
    mean = weights @ values
    unit = 2.0 ** math.frexp(float(values.abs().max()))[1] if len(values) else 1.0  # so that no square overflows
    deviation = (weights @ ((values - mean) / unit).square()).sqrt() * unit
    return float(mean), float(deviation), float(weights @ ((values - mean) / deviation) ** 3)


def _variables(values: Tensor, weights: Tensor, low: float) -> list[tuple[Kind, float]]:
    """Kinds and origins, best first."""
    plain, skew = [(Kind.LAW, 0.0)], _moments(values, weights)[2]
    origins = dict.fromkeys([0.0] * (low >= 0) + [low] * math.isfinite(low))
    skews = {o: abs(_moments((values - o).log()[values > o], weights[values > o])[2]) for o in origins}
    logarithms = [(Kind.LOG_LAW, origin) for origin in sorted(skews, key=skews.__getitem__)]
    is_skewed = skew > 1e-3 and min(skews.values(), default=math.inf) < SYMMETRIC * skew
    return logarithms + plain if is_skewed else plain + logarithms
