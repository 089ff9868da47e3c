"""A Gaussian process's posterior for a given kernel, and the kernel of the highest posterior probability."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .kernels import Kernel

LOG_NUGGET = -12.0, -33.0, 2.0  # the first value, the least at which a Cholesky factor can exist, and the largest
MOST_DAMPING = 1e5  # beyond it, steps are too short to gain anything
LONGEST_STEP = 3.0  # in any one parameter


class Observations(NamedTuple):
    features: Tensor  # (d, N, m)
    values: Tensor  # (N, q), real, of mean zero
    runs: Tensor  # (N,): each value is the mean of so many, and its nugget so many times smaller

    def head(self, count: int) -> Observations:
        return Observations(self.features[:, :count], self.values[:count], self.runs[:count])


class Solution(NamedTuple):
    kernel: Kernel
    signal: Tensor  # the kernel's matrix
    factor: Tensor  # Cholesky's, with the nugget
    coefficients: Tensor
    variance: float  # the scale of the kernel that suits the values best, summed over their columns
    loss: float  # the negative log posterior


def solve(kernel: Kernel, seen: Observations) -> Solution:
    """The nugget is raised until the matrix is definite."""
    signal, values = kernel.matrix(seen.features, seen.features), seen.values
    while True:
        matrix = signal.clone()
        matrix.diagonal().add_(math.exp(kernel.log_nugget) / seen.runs)
        factor, failed = torch.linalg.cholesky_ex(matrix)
        if not failed:
            break
        kernel = kernel._replace(log_nugget=kernel.log_nugget + 1)
    # Not the inverse times the values: at this condition that loses every digit.
    coefficients = torch.cholesky_solve(values, factor)
    variance = max(float((values * coefficients).sum()) / len(values), torch.finfo(values.dtype).tiny)
    mean, deviation = values.new_tensor(kernel.family.prior[:2])
    prior = float(((kernel.parameters - mean) / deviation).square().sum()) / 2
    loss = len(values) / 2 * math.log(variance) + float(factor.diagonal().log().sum()) + prior
    return Solution(kernel, signal, factor, coefficients, variance, loss)


def leave_one_out(solution: Solution) -> tuple[Tensor, Tensor]:
    """For each sample, when it is left out: the (N, q) residuals alpha_i / (K^-1)_ii, and the (N,) variances."""
    variances = torch.cholesky_inverse(solution.factor).diagonal().reciprocal()
    return solution.coefficients * variances[:, None], variances


def posterior_variances(kernel: Kernel, factor: Tensor, samples: Tensor, features: Tensor) -> Tensor:
    """At the points of these `features`, without the nugget, in the kernel's units: (P,). `factor` is Cholesky's."""
    known: Tensor = torch.linalg.solve_triangular(factor, kernel.matrix(samples, features), upper=False)
    return (kernel.diagonal(features) - known.square().sum(0)).clamp_min(0)


def derivatives(solution: Solution, seen: Observations) -> tuple[Tensor, Tensor]:
    """The loss's gradient, and the average information matrix in place of its Hessian. The nugget comes last."""
    kernel, signal, factor, alpha, variance, _ = solution
    inverse, (count, columns) = torch.cholesky_inverse(factor), alpha.shape
    traces, products = [], []  # of each derivative K_i of the matrix: trace(K^-1 K_i), and K_i alpha
    for basis, form, slopes in zip(seen.features, *kernel.family.forms(kernel.parameters), strict=True):
        others = (signal / (basis @ form @ basis.T)).nan_to_num_(0.0, 0.0, 0.0)
        applied = (others @ (basis[:, :, None] * alpha[:, None]).flatten(1)).view(count, -1, columns)
        products.append(applied.mT @ (basis @ slopes).permute(1, 2, 0))
        traces.append(slopes.flatten(1) @ (basis.T @ (others.mul_(inverse) @ basis)).flatten())
    nuggets = math.exp(kernel.log_nugget) / seen.runs
    trace = torch.cat([*traces, (nuggets @ inverse.diagonal())[None]])
    applied = torch.cat([*products, (nuggets[:, None] * alpha)[:, :, None]], 2)
    fits = alpha.flatten() @ applied.flatten(0, 1) / variance
    white = torch.linalg.solve_triangular(factor, applied.flatten(1), upper=False).reshape(count * columns, -1)
    information = (white.T @ white / variance - torch.outer(fits, fits) / count) / 2
    mean, deviation = alpha.new_tensor(kernel.family.prior[:2])
    precision = torch.nn.functional.pad(deviation.repeat(len(seen.features)) ** -2, (0, 1))
    offsets = torch.nn.functional.pad((kernel.parameters - mean).flatten(), (0, 1))
    return (trace - fits) / 2 + precision * offsets, information + precision.diag()


def learn(kernel: Kernel, seen: Observations, steps: int, least_gain: float) -> Kernel:
    """Up to so many projected Levenberg-Marquardt steps, while each lowers the loss by `least_gain`.

    Torch's optimisers take no bounds, and need far more steps.
    """
    best, damping, modes = solve(kernel, seen), 1.0, len(seen.features)
    low, high = (
        seen.values.new_tensor([*bound * modes, end])
        for bound, end in zip(kernel.family.prior[2:], LOG_NUGGET[1:], strict=True)
    )
    gradient, information = derivatives(best, seen)
    for _ in range(steps):
        flat = torch.nn.functional.pad(best.kernel.parameters.flatten(), (0, 1), value=best.kernel.log_nugget)
        free = ~(((flat <= low) & (gradient > 0)) | ((flat >= high) & (gradient < 0)))
        matrix = information * (free[:, None] & free)
        matrix.diagonal().add_(damping)
        step = torch.linalg.solve_ex(matrix, -gradient * free).result.nan_to_num_()
        flat = (flat + step.clamp_(-LONGEST_STEP, LONGEST_STEP)).clamp(low, high)
        trial = solve(Kernel(kernel.family, flat[:-1].view(modes, -1), float(flat[-1])), seen)
        if not trial.loss < best.loss:
            damping *= 8
            if damping > MOST_DAMPING:
                break
            continue
        gain, best, damping = best.loss - trial.loss, trial, damping / 3
        if gain < least_gain and damping < 1:
            break
        gradient, information = derivatives(best, seen)
    return best.kernel
