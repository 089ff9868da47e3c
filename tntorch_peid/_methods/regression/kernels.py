"""The two kernels. Each is a product over the modes of quadratic forms in their orthonormal polynomials:

    K(x, y) = prod_k P_k(x_k)^T W_k P_k(y_k).

So a regression is a polynomial, and a sum of one tensor of rank 1 for each sample.
"""

from __future__ import annotations

import functools
import math
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from .features import Features

LEAST_WEIGHT = 1e-60  # it keeps denormal numbers, which are slow, out of the products
FEW_MODES = 10  # with more, the first kernel is weaker in each, or else it would be zero between any two points


class Prior(NamedTuple):
    """Of each parameter of a mode: a normal law, and bounds."""

    mean: tuple[float, ...]
    deviation: tuple[float, ...]
    low: tuple[float, ...]
    high: tuple[float, ...]


class Family(Protocol):
    """A mode's first parameter is the logarithm of its strength beside the constant."""

    prior: Prior

    def forms(self, parameters: Tensor) -> tuple[Tensor, Tensor]:
        """For (d, p) parameters: the (d, m, m) matrices W, and their (d, p, m, m) derivatives."""


class Spectral:
    """For smooth responses. W is diagonal with trace 1, and for j >= 1

        log(W_jj / W_00) = a - exp(b) (j - 1) - c log j + e [j even].

    So a mode has a strength, a geometric and an algebraic decay, and a parity.
    """

    prior = Prior((-3.0, 0.7, 0.0, 0.0), (30.0, 1.0, 2.0, 2.0), (-45.0, -3.0, -6.0, -30.0), (6.0, 3.5, 8.0, 30.0))

    def __init__(self, features: Features) -> None:
        self._degrees = features.width

    def forms(self, parameters: Tensor) -> tuple[Tensor, Tensor]:
        j = torch.arange(self._degrees, dtype=parameters.dtype, device=parameters.device)
        terms = torch.stack([j * 0 + 1, 1 - j, -j.clamp_min(1).log(), 1 - j % 2]) * (j > 0)
        linear, slopes = parameters.clone(), terms.repeat(len(parameters), 1, 1)
        linear[:, 1] = linear[:, 1].exp()
        slopes[:, 1] *= linear[:, 1:2]
        weights = (linear @ terms).softmax(1).clamp_min(LEAST_WEIGHT)
        return weights.diag_embed(), (weights[:, None] * (slopes - slopes @ weights[:, :, None])).diag_embed()


class Matern:
    """For rough responses. A mode's factor is 1 - s + s M(|x - y| / exp(b)), with s = 1 / (1 + exp(-a)).

    M(r) = (1 + t + t^2 / 3) exp(-t), with t = sqrt(5) r, is Matern's function of order 5/2. Distances are in standard
    deviations. W interpolates the factor at the mode's Gauss nodes.
    """

    prior = Prior((-1.0, 0.7), (30.0, 1.0), (-30.0, -2.5), (6.0, 4.0))

    def __init__(self, features: Features) -> None:
        nodes, self._tables = features.gauss()
        self._distances = (nodes[:, :, None] - nodes[:, None]).abs()

    def forms(self, parameters: Tensor) -> tuple[Tensor, Tensor]:
        share, t = parameters[:, :1, None].sigmoid(), math.sqrt(5) * self._distances / parameters[:, 1:, None].exp()
        decay = (-t).exp().clamp_min(LEAST_WEIGHT)
        change = share * ((1 + t + t.square() / 3) * decay - 1)
        at_nodes = torch.stack([1 + change, (1 - share) * change, share * t.square() * (1 + t) / 3 * decay], 1)
        weighted = (self._tables * self._tables[:, :, :1])[:, None]
        found = weighted.mT @ at_nodes @ weighted
        return found[:, 0], found[:, 1:]


FAMILIES = Spectral, Matern  # a saved surrogate names its family by the place here, and needs the same formulas


class Kernel(NamedTuple):
    family: Family
    parameters: Tensor  # (d, p)
    log_nugget: float  # of the variance of a run's noise, beside the kernel's

    @classmethod
    def initial(cls, family: Family, like: Tensor, log_nugget: float) -> Kernel:
        """`like` has the dtype, the device and a row for each mode."""
        parameters = like.new_tensor(family.prior.mean).repeat(len(like), 1)
        parameters[:, 0] -= math.log(max(1, len(like) / FEW_MODES))
        return cls(family, parameters, log_nugget)

    def drawn_back(self, share: float) -> Kernel:
        """With its parameters moved by this `share` of the way to the initial ones."""
        first = Kernel.initial(self.family, self.parameters, self.log_nugget)
        return self._replace(parameters=self.parameters.lerp(first.parameters, share))

    def factors(self, features: Tensor) -> Tensor:
        """For the (d, P, m) features of points y: the (d, P, m) coefficients of each mode's factor of K(., y)."""
        return features @ self.family.forms(self.parameters)[0]

    def matrix(self, first: Tensor, second: Tensor) -> Tensor:
        """Between the features of P and of Q points, without the nugget: (P, Q)."""
        factors = (ours @ theirs.T for ours, theirs in zip(self.factors(first), second, strict=True))
        product: Tensor = functools.reduce(Tensor.mul_, factors)
        return product

    def diagonal(self, features: Tensor) -> Tensor:
        """K(x, x) at P points: (P,)."""
        return (self.factors(features) * features).sum(2).prod(0)
