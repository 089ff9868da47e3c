"""Reading a distribution of torch. Mixtures and transformed laws are put together from their parts."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor
from torch.distributions import (
    Categorical,
    ComposeTransform,
    Distribution,
    MixtureSameFamily,
    Transform,
    TransformedDistribution,
    VonMises,
    biject_to,
)
from torch.distributions.transforms import _InverseTransform

from ..._algebra import polynomials
from ..._algebra.linalg import CPU
from .discretisation import (
    CLOSEST,
    CUT_OFF,
    DEEP_CUT_OFF,
    MOST_VALUES,
    PANELS,
    Discretised,
    Map,
    Moments,
    TooManyValues,
    by_quantiles,
    first_to_meet,
    from_either_end,
    on_panels,
    on_whole_numbers,
)

CERTAIN = 1e3  # a logit whose probability is 0 or 1 in any precision


def read_torch(law: Distribution) -> Discretised:
    if law.batch_shape.numel() != 1:
        raise ValueError(f"its shape is {tuple(law.batch_shape)}")
    wide = _converted(law, lambda x: x.cpu().double() if x.is_floating_point() else x.cpu())
    if isinstance(law, VonMises):  # its samples are angles, though its support says all reals; its moments are circular
        return _on_the_circle(wide)
    parts = _of_parts(wide)
    found = first_to_meet(_stated(wide), _attempts(law, wide, parts))
    # Torch gives a composed law the range of its last transform as its support.
    return parts if parts is not None and parts.support != found.support and _is_composed_by_the_user(law) else found


def first_attempt(law: Distribution) -> Discretised:
    """At a continuous law, in its own precision."""
    own = _converted(law, Tensor.cpu)
    return _by_icdf(own) or _by_density(own)


def _converted(item: Any, convert: Map) -> Any:
    """A copy of a distribution or a transform, with `convert` applied to its tensors."""
    if isinstance(item, Tensor):
        return convert(item.detach())
    if isinstance(item, list):
        return [_converted(part, convert) for part in item]
    if not isinstance(item, Distribution | Transform):
        return item
    if isinstance(item, _InverseTransform):
        return _converted(item.inv, convert).inv
    twin: Any = copy.copy(item)  # which drops a transform's link to its inverse
    fields = vars(twin)
    by_probabilities = fields.get("_param") is fields.get("probs")
    fields.update({name: _converted(value, convert) for name, value in fields.items()})
    if isinstance(item, Distribution):
        fields["_batch_shape"] = convert(torch.empty(item.batch_shape, device=CPU)).shape
    if "_param" in fields:
        # It was given either probabilities or logits. Torch derives the other, and keeps it off 0 and 1 by an epsilon.
        fields.pop("logits" if by_probabilities else "probs", None)
        fields["_param"] = fields["probs" if by_probabilities else "logits"]
        if by_probabilities and twin.support.is_discrete:
            impossible, certain = twin.probs == 0, (twin.probs == 1) & (not isinstance(twin, Categorical))
            fields["logits"] = twin.logits.masked_fill(impossible, -CERTAIN).masked_fill(certain, CERTAIN)
    return twin


def _stated(law: Distribution) -> Moments:
    with suppress(NotImplementedError):
        return float(law.mean), float(law.variance)
    return math.nan, math.nan


def ends_of(support: Any) -> tuple[float, float]:
    return float(getattr(support, "lower_bound", -math.inf)), float(getattr(support, "upper_bound", math.inf))


def _is_composed_by_the_user(law: Distribution) -> bool:
    """If so, it states no support of its own."""
    owner = next(kind for kind in type(law).__mro__ if "support" in vars(kind))
    return owner in (TransformedDistribution, MixtureSameFamily)


def _attempts(law: Distribution, wide: Distribution, parts: Discretised | None) -> Iterator[Discretised]:
    """In the law's own precision, and then in double precision. Those that it has no methods for are left out."""
    if parts is not None and parts.support is None:
        yield parts
    elif wide.support.is_discrete:  # type: ignore[union-attr]
        yield from map(_discrete, (_converted(law, Tensor.cpu), wide), (-2 * math.log(CUT_OFF), math.inf))
    else:
        with suppress(*(() if parts is None else (ValueError, RuntimeError, IndexError))):
            yield first_attempt(law)
        if careful := parts or _by_icdf(wide, refined=True):
            yield careful
        with suppress(NotImplementedError):
            for cut_off in () if _is_composed_by_the_user(wide) else (CUT_OFF, DEEP_CUT_OFF):
                yield _by_density(wide, True, cut_off)


def log_density(law: Distribution, x: Tensor) -> Tensor:
    inside = law.support.check(x).view(x.shape)  # type: ignore[union-attr]
    return torch.full_like(x, -math.inf).masked_scatter(inside, law.log_prob(x[inside]).double())


def _discrete(law: Distribution, deviations: float) -> Discretised:
    """Out to so many standard `deviations`, as far as an axis has room."""
    low, high = ends_of(law.support)
    if law.has_enumerate_support and not MOST_VALUES <= high - low < math.inf:
        values = law.enumerate_support().flatten().double()
        return Discretised.of(values, log_density(law, values).exp(), None)
    mean, reach = float(law.mean), deviations * (float(law.stddev) + 1)
    first = max(low, math.floor(mean - min(reach, MOST_VALUES / 2)))
    last = min(high, mean + reach, first + MOST_VALUES - 1)
    values, weights = on_whole_numbers(lambda x: log_density(law, x).exp(), first, last)
    if last < min(high, mean + reach) and weights[-1] > CUT_OFF:
        raise TooManyValues
    return Discretised.of(values, weights, None)


def _by_icdf(law: Distribution, refined: bool = False) -> Discretised | None:
    with suppress(NotImplementedError):
        found = by_quantiles(lambda u: law.icdf(u).double(), lambda u: law.icdf(1 - u).double(), refined)
        return Discretised.of(*found, ends_of(law.support))
    return None


def _by_density(law: Distribution, to_the_ends: bool = False, cut_off: float = CUT_OFF) -> Discretised:
    """The trapezoidal rule in t, where x = transform(z) and z = centre + width sinh t.

    A first pass finds the law's range. With `to_the_ends`, it includes the probability that lies nearer to an end of
    the support than floating-point numbers can: the density is a power of the distance there.
    """
    transform, mean, step = biject_to(getattr(law.support, "base_constraint", law.support)), math.nan, math.nan
    with suppress(NotImplementedError):
        mean, step = float(law.mean), float(law.stddev) / 100
    centre, near = (
        transform.inv(torch.tensor([mean, mean + step], dtype=torch.float64, device=CPU))
        .nan_to_num(0.0, 1.0, 0.0)
        .tolist()
    )

    def log_weights(z: Tensor) -> Tensor:
        found: Tensor = log_density(law, transform(z)) + transform.log_abs_det_jacobian(z, transform(z))
        return found

    span = [-16.0, 16.0] if to_the_ends else [-8.0, 8.0]
    for _ in range(2):
        t = torch.linspace(span[0], span[1], 32 * PANELS, dtype=torch.float64, device=CPU)
        z = centre + (100 * abs(near - centre) or 1.0) * t.sinh()
        logarithms = log_weights(z)
        for end, side in zip(ends_of(law.support), (-1, 1), strict=True):
            if to_the_ends and math.isfinite(end):
                distances = max(CLOSEST * abs(end), 1e-200) * z.new_tensor([1, 2])
                last = transform.inv(end - side * distances)
                at_last = log_weights(last)
                line = at_last[0] + (z - last[0]) * at_last.diff() / last.diff()
                logarithms = torch.where((z - last[0]) * last.diff() < 0, line, logarithms)
        weights = (logarithms.exp() * t.cosh()).nan_to_num(0.0, 0.0)
        likely = t[from_either_end(weights) > cut_off * weights.sum()]
        span = [float(likely[0]), float(likely[-1])]
    return Discretised.of(transform(z), weights, ends_of(law.support))


def _on_the_circle(law: VonMises) -> Discretised:
    """Gauss's panels about the mode, as far as the density counts, and then wrapped to [-pi, pi)."""
    mode, concentration, rule = float(law.loc), float(law.concentration), polynomials.gauss(8, CPU)
    reach = 2 * math.asin(min(1, math.sqrt(-math.log(CUT_OFF) / (2 * concentration))))
    edges = torch.linspace(-reach, reach, 2 * PANELS + 1, dtype=torch.float64, device=CPU)
    edges = torch.cat([edges, edges.new_tensor([-mode % math.tau - math.pi]).clamp(-reach, reach)]).unique()
    offsets, widths = on_panels(edges.unfold(0, 2, 1), rule)
    weights = widths * (-2 * concentration * (offsets / 2).sin().square()).exp()
    values = (mode + offsets + math.pi) % math.tau - math.pi
    return Discretised.of(values.flatten(), weights.flatten(), (-math.pi, math.pi))


def _of_parts(law: Distribution) -> Discretised | None:
    if isinstance(law, TransformedDistribution):
        values, weights, support, _ = read_torch(law.base_dist)
        for transform in _steps(law.transforms):
            values, support = transform(values).view(-1), support and _image(support, transform)
        return Discretised.of(values, weights, support)
    if not isinstance(law, MixtureSameFamily):
        return None
    shares = law.mixture_distribution.probs.flatten()
    parts = [read_torch(_member(law.component_distribution, k)) for k in shares.nonzero()[:, 0].tolist()]
    weights = torch.cat([share * part.weights for share, part in zip(shares[shares > 0], parts, strict=True)])
    ends = [end for part in parts for end in part.support or ()]
    return Discretised.of(torch.cat([part.values for part in parts]), weights, (min(ends), max(ends)) if ends else None)


def _member(batch: Distribution, k: int) -> Any:
    """Law k of a batch."""
    shape = batch.batch_shape
    return _converted(batch, lambda x: x.flatten(0, len(shape) - 1)[k] if x.shape[: len(shape)] == shape else x)


def _steps(transforms: list[Transform]) -> Iterator[Transform]:
    for transform in transforms:
        yield from _steps(transform.parts) if isinstance(transform, ComposeTransform) else [transform]


def _image(support: tuple[float, float], transform: Transform) -> tuple[float, float]:
    low, high = ends_of(transform.codomain)
    if not transform.bijective:
        return low, high
    # The sigmoid keeps off 0 and 1 by an epsilon, so the ends of its range are taken as it states them.
    ends = transform(torch.tensor(support, dtype=torch.float64, device=CPU)).view(-1).sort().values
    limits = ends.new_tensor([low, high])
    first, last = torch.where(ends.isnan() | ((ends - limits).abs() < 10 * CUT_OFF), limits, ends).tolist()
    return first, last
