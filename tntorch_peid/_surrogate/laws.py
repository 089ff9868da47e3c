"""From a distribution of SciPy or torch to an axis. SciPy is known by its methods alone, and never imported."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, biject_to

from .._algebra import polynomials
from .._algebra.linalg import CPU
from .._algebra.recurrence import lanczos
from .axes import Axis, Kind, check_probabilities

LAW_NODES = 255
CUT_OFF = 1e-16  # the probability that is cut off at each end; float64 cannot tell a smaller one from 1
PANELS = 256  # of 8 Gauss points each, even in the probability, and as many more that are even in its logit
MOST_VALUES = 100_000  # of a discrete axis
SYMMETRIC = 0.25  # of the skewness of x; a logarithm that leaves less is the better variable
HEAVIEST_NODE = 0.5  # a Gauss rule with such a weight has spent its nodes on the tails


def is_law(value: Any) -> bool:
    return isinstance(value, Distribution) or any(hasattr(value, method) for method in ("ppf", "icdf"))


def law_axis(law: Any, name: str, nodes: int | None, device: torch.device) -> Axis:
    """`nodes` is for a continuous law, and None makes it adaptive."""
    try:
        with torch.no_grad(), np.errstate(all="ignore"):
            values, weights, support = (_of_torch if isinstance(law, Distribution) else _of_scipy)(law)
    except (TypeError, ValueError, RuntimeError, OverflowError) as error:
        raise ValueError(
            f"{name} is no distribution of one real number that can be read ({error}). "
            "Pass a frozen one, such as scipy.stats.norm(0, 1), with one number for each parameter."
        ) from error
    kept = values.isfinite() & (weights > 0)
    values, order = values[kept].to(device).sort()
    weights = weights[kept].to(device)[order] / weights[kept].sum().item()
    if support is None:
        return Axis.listed(values, weights)
    if nodes is not None and nodes > LAW_NODES:
        raise ValueError(f"nodes must be at most {LAW_NODES} for the distribution {name}, found {nodes}. Pass less.")
    for kind, origin in _variables(values, weights, support[0]):
        variable = values if kind == Kind.LAW else (values - origin).log()
        variable, own = variable[variable.isfinite()], weights[variable.isfinite()]
        centre, scale, _ = _moments(variable, own)
        places = (variable - centre) / scale
        recurrence = lanczos(places, own, LAW_NODES)[0]
        rule = polynomials.LawRule.of(recurrence, len(recurrence.a)) if scale > 0 else None
        if rule is not None and len(rule) == LAW_NODES and rule.weights.max() < HEAVIEST_NODE:
            table = torch.cat([places.new_tensor([origin, centre, scale]), *recurrence])
            lower, upper = check_probabilities(device)
            checks = torch.cat([quantiles(places, own, lower), quantiles(places.flip(0), own.flip(0), upper)])
            rule = rule if nodes is None else polynomials.LawRule.of(recurrence, nodes)
            return Axis.of_law(kind, support, rule, checks, table, adaptive=nodes is None)
    raise ValueError(
        f"{name} has tails too heavy for polynomials, which need its moments. Truncate it, as scipy.stats.truncate "
        "does, or pass (0, 1) and apply its inverse distribution function inside your own."
    )


def _moments(values: Tensor, weights: Tensor) -> tuple[float, float, float]:
    """The mean, the standard deviation and the skewness."""
    mean = weights @ values
    deviation = (weights @ (values - mean).square()).sqrt()
    return float(mean), float(deviation), float(weights @ ((values - mean) / deviation) ** 3)


def _variables(values: Tensor, weights: Tensor, low: float) -> list[tuple[Kind, float]]:
    """Kinds and origins, best first."""
    plain, skew = [(Kind.LAW, 0.0)], _moments(values, weights)[2]
    origins = dict.fromkeys([0.0] * (low >= 0) + [low] * math.isfinite(low))
    skews = {o: abs(_moments((values - o).log()[values > o], weights[values > o])[2]) for o in origins}
    logarithms = [(Kind.LOG_LAW, origin) for origin in sorted(skews, key=skews.__getitem__)]
    is_skewed = skew > 1e-3 and min(skews.values(), default=math.inf) < SYMMETRIC * skew
    return logarithms + plain if is_skewed else plain + logarithms


def quantiles(places: Tensor, weights: Tensor, probabilities: Tensor) -> Tensor:
    """By linear interpolation of the cumulative weights."""
    running = weights.cumsum(0) - weights / 2
    after = torch.searchsorted(running, probabilities.contiguous()).clamp(1, len(places) - 1)
    share = ((probabilities - running[after - 1]) / (running[after] - running[after - 1])).nan_to_num(0.0).clamp(0, 1)
    return torch.lerp(places[after - 1], places[after], share)


Discretised = tuple[
    Tensor, Tensor, tuple[float, float] | None
]  # values, weights, and the support unless it is discrete


def _by_quantiles(below: Callable[[Tensor], Tensor], above: Callable[[Tensor], Tensor]) -> tuple[Tensor, Tensor]:
    """Composite Gauss quadrature in t = logit(probability). The callables take the probability of their own tail."""
    even = torch.linspace(0, 1, PANELS + 1, dtype=torch.float64, device=CPU)
    edges, rule = (
        torch.cat([even[1:-1].logit(), math.log(CUT_OFF) * (1 - 2 * even)]).unique(),
        polynomials.gauss(8, CPU),
    )
    t = torch.lerp(edges[:-1, None], edges[1:, None], (rule.nodes + 1) / 2).flatten()
    weights = (edges.diff()[:, None] * rule.weights).flatten() * t.sigmoid() * (-t).sigmoid()
    return torch.cat([below(t[t < 0].sigmoid()), above((-t[t >= 0]).sigmoid())]), weights


def _whole_numbers(low: float, high: float) -> Tensor:
    if not high - low < MOST_VALUES:
        raise ValueError(f"it has more than {MOST_VALUES:,} likely values")
    return torch.arange(low, high + 0.5, dtype=torch.float64, device=CPU)


def _of_scipy(law: Any) -> Discretised:
    def wrapped(*names: str) -> Callable[[Tensor], Tensor]:
        method = next(getattr(law, name) for name in names if hasattr(law, name))
        return lambda x: torch.tensor(np.asarray(method(x.numpy()), dtype=float), device=CPU).view(x.shape)

    low, high = map(float, law.support())
    if not low <= high:
        raise ValueError("its parameters are not valid")
    below, above = wrapped("ppf", "icdf"), wrapped("isf", "iccdf")
    # SciPy's newer classes give a continuous law a mass function too, which is zero.
    if hasattr(law, "pmf") and law.pmf(float(below(torch.tensor(0.5, device=CPU).double()))) > 0:
        if hasattr(listed := getattr(law, "dist", law), "xk"):
            return torch.tensor(listed.xk - listed.xk[0] + low, device=CPU), torch.tensor(listed.pk, device=CPU), None
        tail = torch.tensor(2 * CUT_OFF, dtype=torch.float64, device=CPU)
        values = _whole_numbers(
            low if low > -math.inf else float(below(tail)), high if high - low < MOST_VALUES else float(above(tail))
        )
        weights = wrapped("pmf")(values)
        return values, weights * (weights > CUT_OFF**2), None
    return *_by_quantiles(below, above), (low, high)


def _of_torch(law: Distribution) -> Discretised:
    if law.batch_shape.numel() != 1 or law.event_shape:
        raise ValueError(f"its shape is {tuple(law.batch_shape + law.event_shape)}")
    device, support = next(_devices(law), CPU), law.support
    assert support is not None

    def density(x: Tensor) -> Tensor:
        inside = support.check(x.to(device)).cpu().view(x.shape)
        return torch.zeros_like(x).masked_scatter(inside, law.log_prob(x[inside].to(device)).cpu().double().exp())

    low, high = (
        float(getattr(support, end, sign * math.inf)) for end, sign in (("lower_bound", -1), ("upper_bound", 1))
    )
    if support.is_discrete:
        if law.has_enumerate_support:
            values = law.enumerate_support().flatten().cpu().double()
        else:
            reach = -2 * math.log(CUT_OFF) * (float(law.stddev) + 1)
            values = _whole_numbers(max(low, math.floor(float(law.mean) - reach)), float(law.mean) + reach)
        weights = density(values)
        return values, weights * (weights > CUT_OFF**2), None
    with suppress(NotImplementedError):
        values, weights = _by_quantiles(
            *(lambda u, flip=flip: law.icdf((1 - u if flip else u).to(device)).cpu().double() for flip in (0, 1))
        )
        return values, weights, (low, high)
    # The trapezoidal rule in t, where x = transform(centre + width sinh t): first to find the law's range, then on it.
    transform, mean, deviation = (
        biject_to(getattr(support, "base_constraint", support)),
        float(law.mean),
        float(law.stddev),
    )
    centre, near = (
        transform.inv(torch.tensor([mean, mean + deviation / 100], dtype=torch.float64, device=device))
        .nan_to_num(0.0, 1.0, 0.0)
        .tolist()
    )
    span = [-8.0, 8.0]
    for _ in range(2):
        t = torch.linspace(span[0], span[1], 32 * PANELS, dtype=torch.float64, device=CPU)
        z = (centre + (100 * abs(near - centre) or 1.0) * t.sinh()).to(device)
        values = transform(z)
        weights = (density(values.cpu()) * transform.log_abs_det_jacobian(z, values).exp().cpu() * t.cosh()).nan_to_num(
            0.0, 0.0
        )
        likely = t[(weights.cumsum(0).minimum(weights.flip(0).cumsum(0).flip(0)) > CUT_OFF * weights.sum())]
        span = [float(likely[0]), float(likely[-1])]
    return values.cpu(), weights, (low, high)


def _devices(law: Any) -> Any:
    """Of a torch distribution's parameters."""
    for value in vars(law).values():
        if isinstance(value, Tensor):
            yield value.device
        elif isinstance(value, Distribution):
            yield from _devices(value)
