"""The inputs of a surrogate. Each is a discrete measure, with some more points at which a fit is checked."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum

import torch
from torch import Tensor

from .._algebra.polynomials import LawRule, Rule, gauss
from .._source.cache_file import SHELLS

BETWEEN = 254  # points that divide an axis into parts of equal probability
GOLDEN = 0.6180339887498949  # its multiples share no pattern with any nodes


class Kind(IntEnum):
    """docs/formats.md fixes the numbers, and each kind's table."""

    UNIFORM = 0
    LAW = 1  # polynomials in (x - centre) / scale
    LOG_LAW = 2  # in (log(x - origin) - centre) / scale
    LISTED = 3


@dataclass(frozen=True, eq=False)
class Axis:
    """`rule` is that of the last mode. A uniform axis with `bits` has coarser modes too, which name a cell.

    `places` are the rule's nodes, then the BETWEEN points, then a point in each shell of the low and of the high end.
    Shell j lies between the probabilities 2^-(j + 1) and 2^-j from its end. A listed axis has only nodes.
    `coordinates` are the function's arguments there; for a uniform axis, fractions of a cell.
    """

    kind: Kind
    bounds: tuple[float, float]
    rule: Rule
    places: Tensor
    coordinates: Tensor
    table: Tensor  # what a surrogate stores of the law
    bits: int = 0
    adaptive: bool = False  # whether a fibre takes only as many of the nodes as it needs
    levels: tuple[str, ...] = ()  # the strings that a listed axis counts
    is_revised: bool = False  # whether its law has been read by a later attempt than the first

    @classmethod
    def uniform(cls, bounds: tuple[float, float], rule: Rule, bits: int = 0, adaptive: bool = False) -> Axis:
        lower, upper = check_probabilities(rule.nodes.device)
        fractions = torch.cat([(rule.nodes + 1) / 2, lower, 1 - upper])
        return cls(
            Kind.UNIFORM,
            bounds,
            rule,
            torch.cat([rule.nodes, 2 * fractions[len(rule) :] - 1]),
            fractions,
            lower[:0],
            bits,
            adaptive,
        )

    @classmethod
    def listed(cls, values: Tensor, weights: Tensor) -> Axis:
        """`values` ascend."""
        rule = Rule(torch.arange(len(values), dtype=values.dtype, device=values.device), weights / weights.sum())
        bounds = float(values[0]), float(values[-1])
        return cls(Kind.LISTED, bounds, rule, rule.nodes, values, torch.cat([values, rule.weights]))

    @classmethod
    def of_law(
        cls, kind: Kind, bounds: tuple[float, float], rule: Rule, checks: Tensor, table: Tensor, adaptive: bool
    ) -> Axis:
        """`checks` are the places of the BETWEEN points and of the shells."""
        places = torch.cat([rule.nodes, checks])
        return cls(kind, bounds, rule, places, from_law_places(places, kind, table), table, 0, adaptive)

    def small_rule(self, count: int) -> Rule:
        """Gauss's rule of so many nodes, for a continuous axis."""
        if isinstance(self.rule, LawRule):
            return LawRule.of(self.rule.recurrence, count)
        return gauss(count, self.places.device)

    def coarsened(self, count: int) -> Axis:
        """On `small_rule`, all of whose nodes are used."""
        rule = self.small_rule(count)
        if self.kind == Kind.UNIFORM:
            return Axis.uniform(self.bounds, rule)
        return Axis.of_law(self.kind, self.bounds, rule, self.places[len(self.rule) :], self.table, adaptive=False)

    @property
    def is_continuous(self) -> bool:
        return self.kind != Kind.LISTED


def from_law_places(places: Tensor, kind: int, table: Tensor) -> Tensor:
    """The arguments at these values of the polynomials' variable. The table starts with origin, centre and scale."""
    scaled = table[1] + table[2] * places
    return table[0] + scaled.exp() if kind == Kind.LOG_LAW else scaled


def check_probabilities(device: torch.device) -> tuple[Tensor, Tensor]:
    """The probability below each BETWEEN point and each low shell's point, and that above each high shell's."""
    steps = torch.arange(BETWEEN, dtype=torch.float64, device=device)
    shells = math.sqrt(0.5) * 0.5 ** steps[:SHELLS]
    between = ((steps + (steps + 1) * GOLDEN % 1) * (2 / BETWEEN) - 1 + 1) / 2  # rounded as in the first caches
    return torch.cat([between, shells]), shells


def bit_modes(bits: Sequence[int]) -> list[tuple[int, int]]:
    """For each mode its axis, and how many finer modes that axis has. An axis without bits is one mode."""
    depths = [max(1, count) for count in bits]
    return [(axis, depth - 1 - j) for j in range(max(depths)) for axis, depth in enumerate(depths) if j < depth]
