"""Quadrature rules, each with the polynomials that its nodes determine."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .linalg import strong_rows
from .recurrence import Recurrence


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
    """Nodes with quadrature weights that sum to 1. Values times `roots` have the function's root mean square as norm.

    This class is for listed values, which have no polynomials: the nodes count them, and a coefficient is a value.
    """

    nodes: Tensor
    weights: Tensor

    def __len__(self) -> int:
        return len(self.nodes)

    @property
    def roots(self) -> Tensor:
        return self.weights.sqrt()

    def spectrum(self, weighted: Tensor) -> Tensor:
        """From (..., n, c) weighted values to the coefficients of orthonormal functions."""
        return weighted

    def coefficients(self, spectrum: Tensor) -> Tensor:
        """From a (..., count, c) head of a spectrum to the coefficients that a surrogate stores."""
        return spectrum / self.roots[:, None]

    def evaluated(self, coefficients: Tensor, points: Tensor) -> Tensor:
        """(..., count, c) coefficients at (P,) points: (..., P, c)."""
        return coefficients[..., points.long(), :]


@dataclass(frozen=True, eq=False)
class PolynomialRule(Rule):
    q: Tensor  # the orthonormal polynomials at the nodes, times `roots`: an orthogonal matrix

    def spectrum(self, weighted: Tensor) -> Tensor:
        return self.q.T.to(weighted.dtype) @ weighted

    def basis(self, points: Tensor, count: int) -> Tensor:
        """The polynomials that `coefficients` refers to: (P, count)."""
        raise NotImplementedError

    def evaluated(self, coefficients: Tensor, points: Tensor) -> Tensor:
        return self.basis(points, coefficients.shape[-2]).to(coefficients.dtype) @ coefficients

    @functools.cached_property
    def leja(self) -> Tensor:
        """The nodes in the weighted Leja order, in which each head is good to interpolate at: LU's row pivots."""
        steps = torch.arange(len(self), dtype=self.q.dtype, device=self.q.device)
        tilt = 1 + 1e-6 * steps / len(self)  # decides between mirror images
        return strong_rows(self.q * tilt[:, None])


@dataclass(frozen=True, eq=False)
class ChebyshevRule(PolynomialRule):
    """For the uniform law on [-1, 1]. `q @ r` are the Chebyshev polynomials times `roots`."""

    r: Tensor

    @classmethod
    def at(cls, nodes: Tensor) -> ChebyshevRule:
        basis = chebyshev(nodes, len(nodes))
        weights = torch.linalg.solve(basis.T, means(len(nodes), nodes))
        return cls(nodes, weights, *torch.linalg.qr(weights.sqrt()[:, None] * basis))

    def basis(self, points: Tensor, count: int) -> Tensor:
        return chebyshev(points, count)

    def coefficients(self, spectrum: Tensor) -> Tensor:
        head = self.r[: spectrum.shape[-2], : spectrum.shape[-2]].to(spectrum.dtype)
        solved: Tensor = torch.linalg.solve_triangular(head, spectrum.movedim(-2, 0).flatten(1), upper=True)
        return solved.view_as(spectrum.movedim(-2, 0)).movedim(0, -2)


@dataclass(frozen=True, eq=False)
class LawRule(PolynomialRule):
    """Gauss's rule for any law. The coefficients are those of its own orthonormal polynomials."""

    recurrence: Recurrence

    @classmethod
    def of(cls, recurrence: Recurrence, count: int) -> LawRule:
        nodes, q = recurrence.gauss(count)
        return cls(nodes, q[:, 0].square(), q, recurrence)

    def basis(self, points: Tensor, count: int) -> Tensor:
        return self.recurrence.values(points, count)

    def coefficients(self, spectrum: Tensor) -> Tensor:
        return spectrum


@functools.lru_cache(maxsize=64)
@torch.inference_mode(False)  # a graph may need it later
def gauss(count: int, device: torch.device) -> Rule:
    """Gauss and Legendre's rule, which integrates the square of its polynomial exactly."""
    k = torch.arange(1, count, dtype=torch.float64, device=device)
    nodes = torch.linalg.eigvalsh(torch.diag(k / (4 * k**2 - 1).sqrt(), -1))
    return ChebyshevRule.at((nodes - nodes.flip(0)) / 2)


@functools.lru_cache(maxsize=64)
@torch.inference_mode(False)  # a graph may need it later
def fejer(count: int, device: torch.device) -> Rule:
    """Fejer's second rule. None of its nodes is an end, where poles like to be."""
    steps = torch.arange(1 - count, count, 2, dtype=torch.float64, device=device)
    return ChebyshevRule.at((math.pi / 2 * steps / (count + 1)).sin())


@functools.lru_cache(maxsize=64)
@torch.inference_mode(False)  # a graph may need it later
def halves(device: torch.device) -> Rule:
    """The middles of two cells."""
    return ChebyshevRule.at(torch.tensor([-0.5, 0.5], dtype=torch.float64, device=device))
