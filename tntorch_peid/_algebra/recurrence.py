"""Orthonormal polynomials of a discrete measure, by their three-term recurrence."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

BREAKDOWN = 1e-10  # of the first off-diagonal entry; a smaller one says that the measure has no more points


class Recurrence(NamedTuple):
    """b[j + 1] P[j + 1](x) = (x - a[j]) P[j](x) - b[j] P[j - 1](x), with P[0] = 1 and b[0] = 0: the Jacobi matrix."""

    a: Tensor
    b: Tensor

    def padded(self, count: int) -> Recurrence:
        """With zero polynomials up to `count`."""
        gap = 0, count - len(self.a)
        return Recurrence(torch.nn.functional.pad(self.a, gap), torch.nn.functional.pad(self.b, gap, value=math.inf))

    def values(self, x: Tensor, count: int) -> Tensor:
        """The first `count` polynomials at `x`, along a new last axis."""
        values, lower = [x * 0 + 1], self.b.nan_to_num(posinf=0.0)
        for j in range(count - 1):
            rest = (x - self.a[..., j]) * values[j]
            values.append((rest - lower[..., j] * values[j - 1] if j else rest) / self.b[..., j + 1])
        return torch.stack(values, -1)

    def gauss(self, count: int) -> tuple[Tensor, Tensor]:
        """The nodes of Gauss's rule, and the (nodes, degrees) polynomials times the roots of its weights."""
        nodes, vectors = torch.linalg.eigh(self.a[:count].diag() + self.b[1:count].diag(-1))
        return nodes, torch.where(vectors[0] < 0, -vectors, vectors).T


def lanczos(nodes: Tensor, weights: Tensor, count: int) -> tuple[Recurrence, Tensor]:
    """The first `count` polynomials, or as many as there are, with full reorthogonalisation.

    Also gives their (nodes, degrees) values times the roots of the weights. Unlike the recurrence, those stay accurate
    where the degree nears the number of nodes.
    """
    vectors = nodes.new_zeros(min(count, len(nodes)), len(nodes))
    vectors[0] = (weights / weights.sum()).sqrt()
    a, b = nodes.new_zeros(2, len(vectors))
    for j in range(len(vectors)):
        following = nodes * vectors[j]
        a[j] = following @ vectors[j]
        if j + 1 == len(vectors):
            break
        for _ in range(2):
            following = following - vectors[: j + 1] @ following @ vectors[: j + 1]
        b[j + 1] = torch.linalg.vector_norm(following)
        if not b[j + 1] > BREAKDOWN * b[1]:
            break
        vectors[j + 1] = following / b[j + 1]
    return Recurrence(a[: j + 1], b[: j + 1]), vectors[: j + 1].T
