"""Polynomials on [-1, 1], as Chebyshev coefficients, and the nodes that determine them."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass

import torch
from torch import Tensor


def chebyshev(points: Tensor, count: int) -> Tensor:
    """The first `count` Chebyshev polynomials at (P,) points: (P, count). Unlike cos(k acos x), smooth at the ends."""
    values = torch.stack([points * 0 + 1, points], 1)
    while values.shape[1] < count:  # T[m + j] = 2 T[m] T[j] - T[m - j]
        new = min(values.shape[1] - 1, count - values.shape[1])
        values = torch.cat([values, 2 * values[:, -1:] * values[:, 1 : new + 1] - values[:, -1 - new : -1].flip(1)], 1)
    return values[:, :count]


def means(count: int, like: Tensor) -> Tensor:
    """Of the first `count` Chebyshev polynomials."""
    degrees = torch.arange(count, device=like.device)
    return torch.where(degrees % 2 == 0, 1 / (1 - degrees.to(like.dtype) ** 2), 0)


@dataclass(frozen=True, eq=False)
class Rule:
    """Nodes with quadrature weights that sum to 1. Values times `roots` have the polynomial's root mean square as norm.

    `q @ r` are the Chebyshev polynomials so weighted, which makes `q` an orthonormal basis by degree.
    """

    nodes: Tensor
    weights: Tensor
    roots: Tensor
    q: Tensor
    r: Tensor

    @classmethod
    def at(cls, nodes: Tensor) -> Rule:
        basis = chebyshev(nodes, len(nodes))
        weights = torch.linalg.solve(basis.T, means(len(nodes), nodes))
        return cls(nodes, weights, weights.sqrt(), *torch.linalg.qr(weights.sqrt()[:, None] * basis))

    def __len__(self) -> int:
        return len(self.nodes)

    def spectrum(self, weighted: Tensor) -> Tensor:
        """From (..., n, c) weighted values to the share of each degree."""
        return self.q.T.to(weighted.dtype) @ weighted

    def coefficients(self, spectrum: Tensor) -> Tensor:
        """From a (..., count, c) head of a spectrum."""
        head = self.r[: spectrum.shape[-2], : spectrum.shape[-2]].to(spectrum.dtype)
        solved: Tensor = torch.linalg.solve_triangular(head, spectrum.movedim(-2, 0).flatten(1), upper=True)
        return solved.view_as(spectrum.movedim(-2, 0)).movedim(0, -2)


def evaluated(coefficients: Tensor, points: Tensor) -> Tensor:
    """(..., count, c) coefficients at (P,) points: (..., P, c)."""
    return chebyshev(points, coefficients.shape[-2]).to(coefficients.dtype) @ coefficients


@functools.lru_cache(maxsize=64)
def gauss(count: int, device: torch.device) -> Rule:
    """Gauss and Legendre's rule, which integrates the square of its polynomial exactly."""
    k = torch.arange(1, count, dtype=torch.float64, device=device)
    nodes = torch.linalg.eigvalsh(torch.diag(k / (4 * k**2 - 1).sqrt(), -1))
    return Rule.at((nodes - nodes.flip(0)) / 2)


@functools.lru_cache(maxsize=64)
def nested(count: int, device: torch.device) -> Rule:
    """Fejer's second rule. Every other of 2n + 1 nodes is one of n, and none is an end, where poles like to be."""
    steps = torch.arange(1 - count, count, 2, dtype=torch.float64, device=device)
    return Rule.at((math.pi / 2 * steps / (count + 1)).sin())


@functools.lru_cache(maxsize=64)
def halves(device: torch.device) -> Rule:
    """The middles of two cells."""
    return Rule.at(torch.tensor([-0.5, 0.5], dtype=torch.float64, device=device))
