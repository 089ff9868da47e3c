"""Reading a distribution of SciPy. It is known by its methods alone, and SciPy is never imported."""

from __future__ import annotations

import math
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._algebra.linalg import CPU
from .discretisation import (
    CUT_OFF,
    DEEP_CUT_OFF,
    MOST_VALUES,
    Discretised,
    Map,
    Moments,
    TooManyValues,
    by_quantiles,
    first_to_meet,
    on_whole_numbers,
)

FAR = 500  # interquartile ranges, from zero to the median; beyond it, SciPy's E[x^2] - E[x]^2 can lose five digits


def read_scipy(law: Any) -> Discretised:
    low, high = map(float, law.support())
    if not low <= high:
        raise ValueError("its parameters are not valid")
    if _is_discrete(law):
        return _discrete(*_unshifted(law))
    below, above = as_map(law, "ppf", "icdf"), as_map(law, "isf", "iccdf")
    first, median, third = below(on_host([0.25, 0.5, 0.75])).tolist()
    stated = _stated(law) if abs(median) < FAR * (third - first) else (math.nan, math.nan)
    steps = (False, CUT_OFF), (True, CUT_OFF), (True, DEEP_CUT_OFF)
    return first_to_meet(stated, (Discretised.of(*by_quantiles(below, above, *step), (low, high)) for step in steps))


def on_host(numbers: Any) -> Tensor:
    return torch.tensor(np.asarray(numbers, dtype=float), device=CPU)


def _method(law: Any, *names: str) -> Any:
    """The older and the newer classes name their methods differently."""
    return getattr(law, next((name for name in names if hasattr(law, name)), names[0]))


def as_map(law: Any, *names: str) -> Map:
    method = _method(law, *names)
    return lambda x: on_host(method(x.numpy())).view(x.shape) if x.numel() else x


def _stated(law: Any) -> Moments:
    """Without a formula, the newer classes would use a quadrature that is coarser than ours."""
    with suppress(AttributeError, NotImplementedError):
        if hasattr(law, "var"):
            return float(law.mean()), float(law.var())
        return float(law.mean(method="formula")), float(law.variance(method="formula"))
    return math.nan, math.nan


def _unshifted(law: Any) -> tuple[Any, float]:
    """A discrete law without its `loc`, and that. SciPy gives k + loc no mass unless k + loc - loc rounds to k."""
    if not hasattr(law, "dist"):
        return law, 0.0
    shapes, options = law.args[: law.dist.numargs], dict(law.kwds)
    shift = options.pop("loc", sum(law.args[len(shapes) :]))
    return law.dist(*shapes, **options), float(shift)


def _is_discrete(law: Any) -> bool:
    """The newer classes give a continuous law a mass function too, which may fail."""
    if hasattr(law, "ppf"):
        return hasattr(getattr(law, "dist", law), "pmf")
    return any("Discrete" in kind.__name__ for kind in type(law).__mro__)


def _discrete(law: Any, shift: float) -> Discretised:
    if hasattr(listed := getattr(law, "dist", law), "xk"):
        return Discretised.of(on_host(listed.xk) + shift, on_host(listed.pk), None)
    found = Discretised.of(*on_whole_numbers(as_map(law, "pmf"), *_likely_range(law)), None)
    found = first_to_meet(_stated(law), iter([found]))
    return found._replace(values=found.values + shift)


def _likely_range(law: Any) -> tuple[float, float]:
    """A finite end of the support where there is room for it, and else the quantile of the cut-off."""
    (low, high), quantile = map(float, law.support()), _method(law, "ppf", "icdf")
    if high - low < MOST_VALUES:
        return low, high
    first = float(quantile(2 * CUT_OFF))
    if _method(law, "sf", "ccdf")(first + MOST_VALUES) > math.sqrt(CUT_OFF):  # the search for its end could take hours
        raise TooManyValues
    last = float(law.isf(2 * CUT_OFF) if hasattr(law, "isf") else quantile(1 - 2 * CUT_OFF))
    return low if last - low < MOST_VALUES else first, last
