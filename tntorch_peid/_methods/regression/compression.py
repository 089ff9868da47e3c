"""From a regression straight to the coefficients of a train.

Its g is sum_i alpha_i prod_k K_k(x_k, X_ik), a sum of N tensors of rank 1. So one sweep can project exactly from the
left, and needs only a sketch of the right side: its values at some points. The outputs are a last mode, whose factor
is alpha itself.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..._algebra.linalg import left_singular, needed
from ..._algebra.sampling import Sampler
from ..._algebra.train import Core, Train
from .model import Model


def compressed(model: Model, columns: Tensor, tolerance: float, most: int, sampler: Sampler) -> Train:
    """The model's g in each mode's orthonormal polynomials, with a core for the outputs, of ranks up to `most`.

    The sketch is taken at the (A, d) coordinates `columns`. Each bond drops a root mean square of `tolerance`.
    """
    factors = torch.nn.functional.pad(model.solution.kernel.factors(model.samples), (0, 0, 0, 1))
    factors[:, -1, 0] = 1  # the mean is one more term
    alpha = model.as_outputs(torch.cat([model.solution.coefficients, model.mean[None]]))
    outputs = alpha.shape[1]
    signs = (sampler.fractions(outputs, len(columns)) < 0.5).to(alpha.dtype) * 2 - 1
    sketches = [alpha @ signs / math.sqrt(signs.numel())]
    for factor, features in zip(factors.flip(0)[:-1], model.features.at(columns).flip(0), strict=False):
        sketches.append(sketches[-1] * (factor @ features.T))
    carry, train = alpha.new_ones(1, len(alpha)), []
    for factor, count in zip(factors, model.features.counts, strict=True):
        terms = (carry[:, None] * factor.T[:count]).flatten(0, 1)
        vectors, values = left_singular(terms @ sketches.pop())
        vectors = vectors[:, : min(most, needed(values.tolist(), tolerance))]
        train.append(Core(vectors.unflatten(0, (len(carry), -1))))
        carry = vectors.mH @ terms
    return [*train, Core((carry @ alpha)[:, :, None] / math.sqrt(outputs))]
