"""Polynomial interpolation along one axis, at as many of its nodes as a fibre needs."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .._algebra.linalg import norm, pseudo_inverse
from .._algebra.polynomials import PolynomialRule
from .._source.patch import Patch
from .._source.source import Fibres

FIRST_NODES = 7  # with fewer, a small last coefficient is too often chance
TAIL_PARTS = 8  # the last eighth of a spectrum is its tail: a few coefficients can vanish by symmetry
LEBESGUE = 4  # about that constant, by which an interpolant can miss more than its tail
NOISE_RANGE = 30  # the noise of one fibre can be so many times the typical one


class Interpolant:
    """The fibres of mode k through the (count, d) `anchors`, at a growing head of the rule's Leja order.

    The interpolant must also be right at each anchor's own index, and at the indices `tests`.
    """

    def __init__(self, k: int, anchors: Tensor, rule: PolynomialRule, count: int, tests: Tensor) -> None:
        self._k, self._anchors, self._rule = k, anchors, rule
        self.count = min(len(rule), max(FIRST_NODES, count))
        self._tests = torch.cat([anchors[:, k, None], tests.expand(len(anchors), -1)], 1)
        self.tail, self.has_gaps = math.inf, False
        self._tails: list[tuple[int, float]] = []  # the nodes, and the largest relative tail with them

    def patch(self) -> Patch:
        anchors, k = self._anchors, self._k
        middle = torch.cat([self._rule.leja[: self.count].expand(len(anchors), -1), self._tests], 1)
        return Patch(anchors[:, :k], middle, anchors[:, None, k + 1 :])

    def take(self, values: Tensor) -> None:
        """The (fibres, nodes and tests) weighted values of `patch`. A node that has failed costs one degree."""
        rule, count, known = self._rule, self.count, values[:, : self.count]
        works = ~known.isnan().any(0)
        self.has_gaps, degrees = not works.all(), max(1, int(works.sum()))
        matrix = rule.q[rule.leja[:count][works], :degrees].to(values.dtype)
        solved = pseudo_inverse(matrix) @ known.T[works] if self.has_gaps else torch.linalg.solve(matrix, known.T)
        whole = (rule.q[:, :degrees].to(values.dtype) @ solved).T
        misses = (whole.gather(1, self._tests) - values[:, count:]).abs().nan_to_num(0.0)
        misses = (misses / rule.roots[self._tests].clamp_min(len(rule) ** -0.5)).amax(1)
        tails = torch.maximum(norm(solved[-max(2, degrees // TAIL_PARTS) :], 0), misses / LEBESGUE)
        tail = float((tails / norm(solved, 0)).nan_to_num(0.0).max())
        if not (self.has_gaps and self._tails and tail > self.tail):  # across a gap, more degrees can do harm
            self._spectrum, self.tail = solved, tail
        self._tails.append((count, tail))

    @property
    def has_plateau(self) -> bool:
        """Whether twice the nodes have not halved the tail."""
        earlier = [tail for count, tail in self._tails if 2 * count <= self.count]
        return bool(earlier) and self._tails[-1][1] > earlier[-1] / 2

    def next_count(self, negligible: float, noise: float, most: float) -> int:
        """Up to `most` nodes, at which the tail's present decay reaches `negligible`; else 0."""
        at_floor = self.has_plateau and (self.has_gaps or self.tail <= NOISE_RANGE * noise)
        if self.tail <= max(negligible, noise) or at_floor or self.count >= (most := int(min(most, len(self._rule)))):
            return 0
        count, earlier = self._tails[-2] if len(self._tails) > 1 else (1, 1.0)
        rate = math.log(max(earlier / self.tail, 1 + 1e-9)) / (self.count - count)
        more = math.ceil(math.log(self.tail / max(negligible, noise)) / rate)
        return min(int(most), self.count + min(self.count, max(self.count // TAIL_PARTS, 1, more)))

    def growing_to(self, count: int) -> Interpolant:
        """The next `patch` has so many nodes."""
        self.count = count
        return self

    def fibres(self, negligible: float, noise: float) -> Fibres:
        """At all nodes. The degrees that are nothing but noise are left out."""
        spectrum = self._spectrum
        if 0 < self.tail <= NOISE_RANGE * noise:
            each = self.tail / math.sqrt(max(2, len(spectrum) // TAIL_PARTS))
            clear = (spectrum.abs() > 2 * max(each, noise / 2) * norm(spectrum, 0)).any(1)
            spectrum = spectrum[: 2 + int((clear * torch.arange(len(clear), device=clear.device)).max())]
        error = self.tail * (self.tail > negligible and not self.has_gaps)
        return Fibres((self._rule.q[:, : len(spectrum)].to(spectrum.dtype) @ spectrum).T, error=error)
