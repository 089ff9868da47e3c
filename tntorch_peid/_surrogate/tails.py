"""How far into the tails of its laws a surrogate follows its polynomials.

An error e in the mean square allows one of e sqrt(sum_j P_j(t)^2) at a place t, which is 1e8 e at eight standard
deviations of a normal law. So a point beyond the `Reach` takes the value of a point on its boundary. That changes the
surrogate by less than its error, and so the moments of the polynomials still hold.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._algebra.canonical import Canonical
from .._algebra.linalg import norm
from .._algebra.polynomials import LawRule, Rule
from .._algebra.train import Core, left_orthogonal
from .axes import Axis
from .box import BoxGrid
from .laws.axis import LAW_NODES

SHORT = 3.0  # standard deviations; a law that ends within them has no tail
BULK = 2.5, 0.005  # standard deviations, and the probability of a tail, up to both of which the polynomials always hold
FARTHEST, GROWTH = 1e4, 1.02  # standard deviations, which half precision can hold; and the ratio of the places tried
LEVEL = 0.1  # of the error, that it may cost in the mean square to take the tails as level
STRETCH = 1.5  # times a place, up to which the values must stay that level; further out, the whole error may show
OMITTED = 2  # degrees beyond the last, in which the error may lie
LOOSENESS, MOST_OUTSIDE = 10, 0.1  # of Chernoff's bound on the root of the mass outside the ball, and its largest value
TILTS = tuple(2 ** (k * 0.75 - 5) for k in range(9))  # the exponents that it tries


class Reach(NamedTuple):
    """In the variables of the laws' polynomials, which count standard deviations."""

    limits: Tensor  # (modes, 2): infinite for a mode without a tail
    radius: float  # of a ball in the other modes, since polynomials run away fastest where many of them are far out


def reach(cores: Sequence[Tensor], grid: BoxGrid, error: float) -> Reach:
    """For the `cores` of an expansion with this relative `error`."""
    limits = torch.tensor([-math.inf, math.inf], dtype=torch.float64, device=grid.device).repeat(len(grid.rules), 1)
    rules = map(_whole_rule, grid.axes)
    laws = {k: rule for k, rule in enumerate(rules) if isinstance(rule, LawRule) and rule.nodes.abs().max() > SHORT}
    if not laws or math.isnan(error):
        return Reach(limits, math.inf)
    orthonormal = [_orthonormal(core, grid, k) for k, core in enumerate(cores)]
    canonical = Canonical.of(left_orthogonal([Core(core * math.sqrt(core.shape[1])) for core in orthonormal]))
    if not canonical.size:
        return Reach(limits, math.inf)
    error = max(error, torch.finfo(torch.float64).eps)
    for k, rule in laws.items():
        spectrum = canonical.centres[k].data.transpose(0, 1).flatten(1) / (error * canonical.size)
        limits[k] = _limits(spectrum, rule, LEVEL / math.sqrt(len(laws)))
    least = float(limits[list(laws)].abs().amax(1).min())  # so that an exact polynomial holds far out
    return Reach(limits, max(least, _radius(orthonormal, laws, limits, error)))


def within(places: Tensor, limits: Tensor, radius: Tensor) -> Tensor:
    """The (P, modes with tails) `places`, clamped to their `limits`, and then drawn into the ball."""
    places = places.clamp(limits[:, 0], limits[:, 1])
    return places * (places.square().sum(1, keepdim=True) / radius.square()).clamp_min(1).rsqrt()


def _whole_rule(axis: Axis) -> Rule:
    """A law's rule of all its nodes, whatever `nodes=` says."""
    return axis.small_rule(LAW_NODES) if isinstance(axis.rule, LawRule) and not axis.adaptive else axis.rule


def _orthonormal(core: Tensor, grid: BoxGrid, k: int) -> Tensor:
    """The coefficients of functions that are orthonormal under mode k's measure."""
    if k == len(grid.rules) or isinstance(grid.rules[k], LawRule):
        return core
    rule = grid.axes[k].small_rule(core.shape[1]) if grid.axes[k].adaptive else grid.rules[k]
    return rule.evaluated(core, rule.nodes) * rule.roots[:, None]


def _limits(spectrum: Tensor, rule: LawRule, level: float) -> Tensor:
    """On either side, the last place at which the error must be less than all that the mode has done up to there.

    Or an earlier one, if the values have levelled off there: what follows is then mostly the polynomials' error.
    Row j of the `spectrum` holds the coefficients of the terms of degree j, in units of the error.
    """
    small, limits = torch.linalg.qr(spectrum[1 : LAW_NODES - OMITTED].T, mode="r").R.T, []
    for side, nodes, weights in (-1, -rule.nodes.flip(0), rule.weights.flip(0)), (1, rule.nodes, rule.weights):
        beyond = weights.flip(0).cumsum(0).flip(0)
        first = max(BULK[0], float(nodes[beyond > BULK[1]][-1]))
        steps = torch.arange(math.log(FARTHEST / BULK[0], GROWTH), dtype=nodes.dtype, device=nodes.device)
        places = (first * GROWTH**steps).clamp_max(FARTHEST)
        basis = rule.basis(side * places, len(small) + 1 + OMITTED)
        values, bounds = basis[:, 1:-OMITTED].to(small.dtype) @ small, norm(basis, 1)
        count = max(1, int((bounds < norm(values, 1).cummax(0).values).cumprod(0).sum()))
        # Lepski's rule. A change by c / sqrt(p) in a tail of probability p is one of c in the mean square.
        tails = torch.nn.functional.pad(beyond, (0, 1))[torch.searchsorted(nodes, places[:count])]
        is_near = places[:count] < STRETCH * places[:count, None]
        allowed = (level * tails.rsqrt()).where(is_near, math.inf).minimum(bounds[:count])
        changes = norm(values[:count, None] - values[:count], 2)
        limits.append(side * places[(changes > allowed).triu(1).any(1).int().argmin()])
    return torch.stack(limits)


def _radius(cores: Sequence[Tensor], laws: dict[int, LawRule], limits: Tensor, error: float) -> float:
    """Outside it lies no more of the probability, or of the clamped surrogate's square f^2, than `error` allows.

    By Chernoff's bound E[f^2; |t| > R] <= exp(-a R^2) E[f^2 exp(a |t|^2)], which one sweep computes exactly.
    """
    tilts = limits.new_tensor([0, *TILTS])
    gram, of_square, of_one = cores[0].new_ones(len(tilts), 1, 1), tilts * 0, tilts * 0  # the last two are logarithms
    for k, core in enumerate(cores):
        applied = torch.tensordot(gram, core, 1)
        if k in laws:
            places = laws[k].nodes.clamp(*limits[k])
            tilted, basis = (
                laws[k].weights.log() + tilts[:, None] * places.square(),
                laws[k].basis(places, core.shape[1]),
            )
            applied = ((basis.T * tilted.softmax(1)[:, None]) @ basis).to(core.dtype)[:, None] @ applied
            of_one += tilted.logsumexp(1)
        gram = core.flatten(0, 1).mH @ applied.flatten(1, 2)
        sizes = gram.abs().amax((1, 2))
        gram, of_square = gram / sizes[:, None, None], of_square + sizes.log()
    moments = of_one + (of_square - of_square[0]).nan_to_num(0.0).clamp_min(0)
    return math.sqrt(((moments - 2 * math.log(min(LOOSENESS * error, MOST_OUTSIDE))) / tilts)[1:].min())
