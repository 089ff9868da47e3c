"""A law as weighted values, and the choice of those that meet its own mean and variance."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..._algebra import polynomials
from ..._algebra.linalg import CPU, norm, unit

CUT_OFF = 1e-16  # the probability that is cut off at each end; float64 cannot tell a smaller one from 1
DEEP_CUT_OFF = 1e-28  # where that loses variance; the roots of smaller weights would drown in rounding errors
TOLERANCE = 1e-5  # of the mean and of the variance
PANELS = 256  # of 8 Gauss points each, even in the probability, and as many more that are even in its logit
PANEL_ERROR, MOST_HALVINGS, MOST_PANELS = 1e-10, 40, 2**14  # in standard deviations; and the limits of the refinement
CLOSEST = 1e-11  # to an end of the support, and relative to it; at a nearer point the rounding of x shows
MOST_VALUES = 100_000  # of a discrete axis

Map = Callable[[Tensor], Tensor]
Moments = tuple[float, float]  # the mean and the variance; not finite where a law states none


class TooManyValues(Exception):
    """A discrete law has more likely values than an axis can list."""


class Inconsistent(Exception):
    """A law's probabilities do not give the moments that it states."""


class Discretised(NamedTuple):
    values: Tensor  # ascending, and on the host, where SciPy works
    weights: Tensor  # positive, with the sum 1
    support: tuple[float, float] | None  # None for a discrete law
    is_revised: bool = False  # whether it replaces the first attempt at reading the law

    @classmethod
    def of(cls, values: Tensor, weights: Tensor, support: tuple[float, float] | None) -> Discretised:
        kept = values.isfinite() & (weights > (CUT_OFF**2 if support is None else 0))
        if not kept.any():
            raise ValueError("its parameters are not valid")
        values, order = values[kept].sort()
        weights = weights[kept][order] / weights[kept].sum()
        if support is None:
            values, groups = values.unique_consecutive(return_inverse=True)
            weights = torch.zeros_like(values).index_add_(0, groups, weights)
        return cls(values, weights, support)

    @property
    def moments(self) -> Moments:
        mean = self.weights @ self.values
        return float(mean), float(norm(self.weights.sqrt() * (self.values - mean)).square())

    def meets(self, stated: Moments) -> bool:
        """The mean counts beside the standard deviation, or beside E|x| if that is less."""
        mean, variance = self.moments
        size, deviation = float(self.weights @ self.values.abs()), math.sqrt(variance)
        rounding = 16 * torch.finfo(torch.float64).eps * size
        allowed = TOLERANCE * min(size, deviation) + rounding, TOLERANCE * variance + rounding * (deviation + rounding)
        pairs = zip((mean, variance), stated, allowed, strict=True)
        return not any(math.isfinite(theirs) and abs(own - theirs) > most for own, theirs, most in pairs)

    @property
    def is_heavy(self) -> bool:
        """Whether the variance still grows where the tails are cut off."""
        last = self._shares[from_either_end(self.weights) < 100 * CUT_OFF]
        return self.support is not None and bool(last.sum() > TOLERANCE / 10)

    def trimmed(self) -> Discretised:
        """Without the tails that hold neither probability nor variance, or that rounding has cut into steps."""
        tails = from_either_end(self.weights)
        kept = (tails >= CUT_OFF) | (from_either_end(self._shares) >= TOLERANCE / 10)
        for end in filter(math.isfinite, self.support or ()):
            kept &= (tails >= CLOSEST) | ((self.values - end).abs() >= CLOSEST * abs(end))
        return Discretised.of(self.values[kept], self.weights[kept], self.support)

    def width(self, tail: float) -> float:
        """Of the values between two tails of this probability."""
        inner = self.values[from_either_end(self.weights) >= tail]
        return float(inner[-1] - inner[0])

    @property
    def _shares(self) -> Tensor:
        """Of the variance."""
        return unit(self.weights.sqrt() * (self.values - self.weights @ self.values)).square()


def from_either_end(weights: Tensor) -> Tensor:
    """The sums from the nearer end."""
    return weights.cumsum(0).minimum(weights.flip(0).cumsum(0).flip(0))


def first_to_meet(stated: Moments, attempts: Iterator[Discretised]) -> Discretised:
    """Of ever more careful `attempts`. If the law states no mean, the second stands for it.

    The first is that of cache format 3, so it must not change.
    """
    tried = [next(attempts)]
    first = tried[0]
    if math.isnan(stated[0]):
        tried.append(next(attempts, first))
        stated = tried[1].moments
    while not (met := [law for law in tried if law.meets(stated)]) and (further := next(attempts, None)) is not None:
        tried.append(further.trimmed())
    careful = tried[min(1, len(tried) - 1)]
    if not met and careful.is_heavy:  # no cut-off is deep enough, and a fit warns if its function has weight there
        met = [first if first.meets(careful.moments) else careful]
    if met:
        return met[0]._replace(is_revised=met[0] is not first)
    raise Inconsistent(
        f"states the mean {stated[0]:.8g} and the variance {stated[1]:.8g}, but its probabilities give "
        f"{careful.moments[0]:.8g} and {careful.moments[1]:.8g}"
    )


def on_panels(ends: Tensor, rule: polynomials.Rule) -> tuple[Tensor, Tensor]:
    """The (panels, nodes) places and weights of the composite `rule` between (panels, 2) `ends`."""
    return torch.lerp(ends[:, :1], ends[:, 1:], (rule.nodes + 1) / 2), ends.diff() * rule.weights


def by_quantiles(below: Map, above: Map, refined: bool = False, cut_off: float = CUT_OFF) -> tuple[Tensor, Tensor]:
    """Composite Gauss quadrature in t = logit(probability). The maps take the probability of their own tail.

    If `refined`, it halves the panels in which the quantiles have a kink, or a jump across a gap in the support.
    """

    def sampled(ends: Tensor, rule: polynomials.Rule) -> tuple[Tensor, Tensor]:
        t, widths = on_panels(ends, rule)
        values = torch.empty_like(t)
        values[t < 0], values[t >= 0] = below(t[t < 0].sigmoid()), above((-t[t >= 0]).sigmoid())
        return values, widths * t.sigmoid() * (-t).sigmoid()

    even, gauss = torch.linspace(0, 1, PANELS + 1, dtype=torch.float64, device=CPU), polynomials.gauss(8, CPU)
    ends = torch.cat([even[1:-1].logit(), math.log(cut_off) * (1 - 2 * even)]).unique().unfold(0, 2, 1)
    values, weights = sampled(ends, gauss)
    done: list[tuple[Tensor, Tensor]] = []
    if refined:
        mean, variance = Discretised.of(values.flatten(), weights.flatten(), (-math.inf, math.inf)).moments
        # This rule has the panel's ends, so that no jump can hide beside them.
        closed = polynomials.ChebyshevRule.at(-(math.pi * even[:: PANELS // 8]).cos())
        for _ in range(MOST_HALVINGS):
            own, other = (
                _sums((x - mean) / math.sqrt(variance), w) for x, w in ((values, weights), sampled(ends, closed))
            )
            rough = ((own - other).abs() > PANEL_ERROR).any(0)
            if not 0 < 2 * rough.sum() <= MOST_PANELS - len(ends) - sum(len(x) for x, _ in done):
                break
            done.append((values[~rough], weights[~rough]))
            low, high = ends[rough].T
            ends = torch.stack([low, (low + high) / 2, high], 1).unfold(1, 2, 1).flatten(0, 1)
            values, weights = sampled(ends, gauss)
    values, weights = (torch.cat(parts).flatten() for parts in zip(*done, (values, weights), strict=True))
    return values, weights


def _sums(places: Tensor, weights: Tensor) -> Tensor:
    """The first two moments of each panel."""
    return torch.stack([(weights * places).sum(1), (weights * places.square()).sum(1)])


def on_whole_numbers(mass: Map, low: float, high: float) -> tuple[Tensor, Tensor]:
    """The whole numbers from `low` to `high`, and their probabilities."""
    if not high - low < MOST_VALUES:
        raise TooManyValues
    values = torch.arange(low, high + 0.5, dtype=torch.float64, device=CPU)
    return values, mass(values)


def quantiles(places: Tensor, weights: Tensor, probabilities: Tensor) -> Tensor:
    """By linear interpolation of the cumulative weights."""
    running = weights.cumsum(0) - weights / 2
    after = torch.searchsorted(running, probabilities.contiguous()).clamp(1, len(places) - 1)
    share = ((probabilities - running[after - 1]) / (running[after] - running[after - 1])).nan_to_num(0.0).clamp(0, 1)
    return torch.lerp(places[after - 1], places[after], share)
