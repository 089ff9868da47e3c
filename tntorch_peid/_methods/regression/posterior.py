"""A regression's error at each point: the posterior's standard deviation, scaled to its leave-one-out residuals."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..._algebra.linalg import norm, ratio
from ..task import Posterior
from .features import Features, Polynomials
from .kernels import FAMILIES, Kernel
from .likelihood import Observations, learn, leave_one_out, posterior_variances, solve

COVERED = 0.94  # of the misses, by twice their deviation; samples lie further out than new points, so those get 95%
FOLDS, FOLD_GAIN = 5, 0.05  # the second is the least gain of a step of learning
FOLD_STEPS = 6, 30  # from the learnt kernel, and from the first; more can end at a far better or worse one
MOST_FLATTERY = 5  # a larger ratio shows that four fifths of the samples are too few, and not that all are
FOLD_SAMPLES = 200  # that are split into folds; with more, the flattery's logarithm falls as their square
KERNEL_ROWS = 1024  # points whose kernel with the samples is held at once


def deviation_of(misses: Tensor) -> Tensor:
    """For each column of the (N, q) absolute `misses`, half of what a further one stays below with probability COVERED.

    For normal errors that is their standard deviation. For others it keeps the meaning of twice that.
    """
    return misses.kthvalue(min(len(misses), math.ceil(COVERED * (len(misses) + 1))), 0).values / 2


def flattery(posterior: Posterior, modes: Sequence[Polynomials], components: Tensor) -> float:
    """By how much the leave-one-out residuals are too small, since the kernel was learnt from the same samples.

    Its learning goes on without each fold of them in turn. The (N, q) `components` are the first values.
    """
    count = min(FOLD_SAMPLES, len(components))
    if count < 2 * FOLDS or not components.any():
        return 1.0
    features, kernel = _rebuilt(posterior, modes)
    seen = Observations(features.at(posterior.places[:count]), components[:count], posterior.runs[:count])
    flattered, variances = leave_one_out(solve(kernel, seen))
    honest, folds = torch.empty_like(flattered), torch.arange(count, device=components.device) % FOLDS
    # With about as many parameters as samples, a few steps cannot undo what a fold has taught, so start further back.
    share = min(1.0, kernel.parameters.numel() / count) ** 2
    kernel = kernel.drawn_back(share)
    steps = round(FOLD_STEPS[0] + share * (FOLD_STEPS[1] - FOLD_STEPS[0]))
    for rest in (folds != fold for fold in range(FOLDS)):
        others = learn(
            kernel, Observations(seen.features[:, rest], seen.values[rest], seen.runs[rest]), steps, FOLD_GAIN
        )
        honest[~rest] = leave_one_out(solve(others, seen))[0][~rest]
    sizes = deviation_of(norm(torch.stack([honest, flattered], 1), 2) * variances.rsqrt()[:, None])
    return float(min(max(1.0, ratio(*sizes.tolist())), MOST_FLATTERY) ** ((count / len(components)) ** 2))


def _rebuilt(posterior: Posterior, modes: Sequence[Polynomials]) -> tuple[Features, Kernel]:
    features = Features(modes, posterior.degrees)
    return features, Kernel(FAMILIES[posterior.family](features), posterior.parameters, posterior.log_nugget)


class Deviations:
    """It factorises the kernel's matrix again, which is too large to keep in a result."""

    def __init__(self, posterior: Posterior, modes: Sequence[Polynomials]) -> None:
        self._features, kernel = _rebuilt(posterior, modes)
        self._samples = self._features.at(posterior.places)
        solution = solve(kernel, Observations(self._samples, posterior.runs[:, None], posterior.runs))
        self._kernel, self._factor = solution.kernel, solution.factor

    def at(self, places: Tensor) -> Tensor:
        """Of one more run at each of the (P, d) coordinates, in the kernel's units: (P,)."""
        parts = (self._features.at(part) for part in places.split(KERNEL_ROWS))
        variances = torch.cat([posterior_variances(self._kernel, self._factor, self._samples, part) for part in parts])
        return (variances + math.exp(self._kernel.log_nugget)).sqrt()
