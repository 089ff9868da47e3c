"""A product kernel of orthonormal polynomials, and the maximum likelihood estimate of its weights.

    K(x, y) = prod_k sum_j w_kj P_kj(x_k) P_kj(y_k) + nugget [x = y]

For j >= 1, log(w_kj / w_k0) = a_k - exp(b_k) (j - 1) - c_k log j + e_k [j even], and each mode's weights sum to 1. So a
mode has a strength, a geometric and an algebraic decay, and a parity.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

# For a, b, c and e: the mean and the standard deviation of the prior, and the bounds.
PRIOR = (-3.0, 0.7, 0.0, 0.0), (30.0, 1.0, 2.0, 2.0), (-45.0, -3.0, -6.0, -30.0), (6.0, 3.5, 8.0, 30.0)
LOG_NUGGET = -12.0, -33.0  # the first value, and the least at which a Cholesky factor can exist
LEAST_GAIN, MOST_DAMPING = 0.05, 1e5  # of the log likelihood, which no test could tell from 0; and where steps are vain
LONGEST_STEP = 3.0  # in any one parameter


class Kernel(NamedTuple):
    parameters: Tensor  # (d, 4)
    log_nugget: float

    @classmethod
    def initial(cls, features: Tensor) -> Kernel:
        return cls(features.new_tensor(PRIOR[0]).repeat(len(features), 1), LOG_NUGGET[0])

    def weights(self, count: int) -> tuple[Tensor, Tensor]:
        """The (d, count) weights, and their (d, count, 4) derivatives."""
        j = torch.arange(count, dtype=self.parameters.dtype, device=self.parameters.device)
        terms = torch.stack([j * 0 + 1, 1 - j, -j.clamp_min(1).log(), 1 - j % 2], 1) * (j > 0)[:, None]
        linear, slopes = self.parameters.clone(), terms.repeat(len(self.parameters), 1, 1)
        linear[:, 1] = linear[:, 1].exp()
        slopes[:, :, 1] *= linear[:, 1:2]
        # The floor keeps denormal numbers, which are slow, out of the products.
        weights = (linear @ terms.T).softmax(1).clamp_min(1e-60)
        return weights, weights[:, :, None] * (slopes - weights[:, None] @ slopes)

    def matrix(self, first: Tensor, second: Tensor) -> Tensor:
        """Between the (d, P, m) and (d, Q, m) features, without the nugget: (P, Q)."""
        product = first.new_ones(first.shape[1], second.shape[1])
        for ours, theirs in zip(first * self.weights(first.shape[2])[0][:, None], second, strict=True):
            product *= ours @ theirs.T
        return product


class Solution(NamedTuple):
    kernel: Kernel
    signal: Tensor  # the kernel's matrix
    factor: Tensor  # Cholesky's, with the nugget
    coefficients: Tensor
    variance: float  # the scale of the kernel that suits the values best
    loss: float  # the negative log posterior


def solve(kernel: Kernel, features: Tensor, values: Tensor) -> Solution:
    """For (N, q) real `values`. The nugget is raised until the matrix is definite."""
    signal, count = kernel.matrix(features, features), len(values)
    while True:
        matrix = signal.clone()
        matrix.diagonal().add_(math.exp(kernel.log_nugget))
        factor, failed = torch.linalg.cholesky_ex(matrix)
        if not failed:
            break
        kernel = kernel._replace(log_nugget=kernel.log_nugget + 1)
    # Not the inverse times the values: at this condition that loses every digit.
    coefficients = torch.cholesky_solve(values, factor)
    variance = max(float((values * coefficients).sum()) / count, torch.finfo(values.dtype).tiny)
    mean, deviation = values.new_tensor(PRIOR[:2])
    prior = float(((kernel.parameters - mean) / deviation).square().sum()) / 2
    loss = count / 2 * math.log(variance) + float(factor.diagonal().log().sum()) + prior
    return Solution(kernel, signal, factor, coefficients, variance, loss)


def _derivatives(solution: Solution, features: Tensor) -> tuple[Tensor, Tensor]:
    """The loss's gradient, and the average information matrix in place of its Hessian. The nugget comes last."""
    kernel, signal, factor, alpha, variance, _ = solution
    inverse, (count, columns) = torch.cholesky_inverse(factor), alpha.shape
    weights, slopes = kernel.weights(features.shape[2])
    traces, products = [], []  # of each derivative K_i of the matrix: trace(K^-1 K_i), and K_i alpha
    for basis, own, slope in zip(features, weights, slopes, strict=True):
        others = (signal / ((basis * own) @ basis.T)).nan_to_num_(0.0, 0.0, 0.0)
        applied = (others @ (basis[:, :, None] * alpha[:, None]).flatten(1)).view(count, -1, columns)
        products.append((applied * basis[:, :, None]).mT @ slope)
        traces.append(((others.mul_(inverse) @ basis) * basis).sum(0) @ slope)
    nugget = math.exp(kernel.log_nugget)
    trace = torch.cat([*traces, nugget * inverse.trace()[None]])
    applied = torch.cat([*products, nugget * alpha[:, :, None]], 2)
    fits = alpha.flatten() @ applied.flatten(0, 1) / variance
    white = torch.linalg.solve_triangular(factor, applied.flatten(1), upper=False).reshape(count * columns, -1)
    information = (white.T @ white / variance - torch.outer(fits, fits) / count) / 2
    mean, deviation = alpha.new_tensor(PRIOR[:2])
    precision = torch.nn.functional.pad(deviation.repeat(len(features)) ** -2, (0, 1))
    offsets = torch.nn.functional.pad((kernel.parameters - mean).flatten(), (0, 1))
    return (trace - fits) / 2 + precision * offsets, information + precision.diag()


def learn(kernel: Kernel, features: Tensor, values: Tensor, steps: int) -> Solution:
    """Up to so many projected Levenberg-Marquardt steps. Torch's optimisers take no bounds, and need far more."""
    best, damping = solve(kernel, features, values), 1.0
    low, high = (
        values.new_tensor([*bound * len(features), end])
        for bound, end in zip(PRIOR[2:], (LOG_NUGGET[1], 2.0), strict=True)
    )
    gradient, information = _derivatives(best, features)
    for _ in range(steps):
        flat = torch.nn.functional.pad(best.kernel.parameters.flatten(), (0, 1), value=best.kernel.log_nugget)
        free = ~(((flat <= low) & (gradient > 0)) | ((flat >= high) & (gradient < 0)))
        matrix = information * (free[:, None] & free)
        matrix.diagonal().add_(damping)
        step = torch.linalg.solve_ex(matrix, -gradient * free).result.nan_to_num_()
        flat = (flat + step.clamp_(-LONGEST_STEP, LONGEST_STEP)).clamp(low, high)
        trial = solve(Kernel(flat[:-1].view(-1, 4), float(flat[-1])), features, values)
        if not trial.loss < best.loss:
            damping *= 8
            if damping > MOST_DAMPING:
                break
            continue
        gain, best, damping = best.loss - trial.loss, trial, damping / 3
        if gain < LEAST_GAIN and damping < 1:
            break
        gradient, information = _derivatives(best, features)
    return best
