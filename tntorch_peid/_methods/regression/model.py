"""The regression of some values, with a leave-one-out estimate of its error."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..._algebra.linalg import left_singular, norm, ratio
from .kernel import Kernel, Solution, learn, solve

LEARNING = (300, 40), (800, 6)  # points and steps, for the choice of a model and then to improve it
FEWEST = 5  # samples, up to which leaving one out cannot show that a model beats their mean
MOST_SAMPLES = 3000  # the work is cubic in them
LEARNING_MODES = 30  # with more, fewer points are taken, since a step's work is modes * points^2


@dataclass(frozen=True)
class Model:
    """f = scale * (g + mean), or with `signs`, f = signs * exp(g + mean). g is a Gaussian process's posterior mean."""

    kernel: Kernel
    features: Tensor  # (d, N, m), of the samples
    coefficients: Tensor  # (N, real columns)
    mean: Tensor
    scale: float
    signs: Tensor | None
    limits: tuple[float, float]  # of g + mean in the logarithmic model, which would overflow in a law's far tails
    is_complex: bool
    error: float  # relative, in the mean square over the measure
    noise: float  # the part of it that the nugget explains
    rounding: float  # the relative error of evaluating g, whose large terms cancel

    @property
    def count(self) -> int:
        return len(self.coefficients)

    def values(self, products: Tensor) -> Tensor:
        """From the (P, N) kernel between some points and the samples: (P, outputs)."""
        values = products @ self.coefficients + self.mean
        values = values * self.scale if self.signs is None else values.clamp_(*self.limits).exp_() * self.signs
        return torch.view_as_complex(values.unflatten(1, (-1, 2))) if self.is_complex else values

    def at(self, features: Tensor) -> Tensor:
        return torch.cat([self.values(self.kernel.matrix(part, self.features)) for part in features.split(1024, 1)])


def regress(features: Tensor, values: Tensor, spread: int, probes: Tensor, useless: float = math.inf) -> Model | None:
    """The better of the models for f and, where each output has one sign, for log|f|.

    `features` are (d, N, m) and `values` (N, outputs). The first `spread` samples are scattered, and so can tell the
    error. `probes` are the features of evenly spread points, at which nothing was evaluated. Gives None if the
    error on the first few hundred samples is above `useless`.
    """
    real = torch.view_as_real(values.contiguous()).flatten(1) if values.is_complex() else values
    one_sign = not values.is_complex() and bool((real.sign() * real[0].sign() > 0).all())
    shrink = min(1.0, math.sqrt(LEARNING_MODES / len(features)))

    def fitted(signs: Tensor | None, kernel: Kernel, count: int, steps: int, used: int) -> Model:
        scale = float(real.abs().max()) or 1.0
        targets = real[:used] / scale if signs is None else real[:used].abs().log()
        mean, count = targets[:spread].mean(0), math.ceil(shrink * count)
        # The likelihood sees the outputs through their Gram matrix alone, so a few principal components stand for them.
        vectors, sizes = left_singular(targets[:count] - mean)
        if sizes[0] > 0:
            kernel = learn(kernel, features[:, :count], (vectors * (sizes / sizes[0]))[:, :4], steps).kernel
        solution = solve(kernel, features[:, :used], targets - mean)
        slopes = scale if signs is None else real[: min(spread, used)].abs()
        errors = _errors(solution, features[:, :used], probes, min(spread, used), slopes)
        error, noise = (ratio(value, float(norm(real[: min(spread, used)]))) for value in errors)
        # The kernel was chosen on these same samples, which flatters the residuals.
        flattered = min(2.0, 1 + kernel.parameters.numel() / min(count, used, len(real)))
        rounding = torch.finfo(real.dtype).eps * float(norm(solution.signal[:spread] * norm(solution.coefficients, 1)))
        rounding /= (float(norm(targets[:spread])) or 1.0) if signs is None else math.sqrt(targets[:spread].numel())
        low, high = map(float, targets.aminmax())
        parts = solution.kernel, features[:, :used], solution.coefficients, mean, scale, signs
        return Model(
            *parts,
            (3 * low - 2 * high, 3 * high - 2 * low),
            values.is_complex(),
            math.hypot(noise, flattered * math.sqrt(max(0.0, error**2 - noise**2))),
            noise,
            rounding,
        )

    first, second = LEARNING
    candidates = (None, real[0].sign()) if one_sign else (None,)
    best = min((fitted(s, Kernel.initial(features), *first, first[0]) for s in candidates), key=lambda m: m.error)
    if best.error > useless:
        return None
    if len(values) > first[0]:
        best = fitted(best.signs, best.kernel, *second, len(values))
    return _or_the_mean(best, real[:spread])


def _or_the_mean(model: Model, values: Tensor) -> Model:
    """The constant model, unless the other is closer. Left out, a sample is N / (N - 1) times as far from the mean."""
    mean, count = values.mean(0), len(values)
    error = ratio(float(norm(values - mean)), float(norm(values))) * count / (count - 1) if count > 1 else math.nan
    if (model.error < error and count > FEWEST) or (values.any() and not mean.any()):
        return model
    return replace(
        model, coefficients=model.coefficients * 0, mean=mean, scale=1.0, signs=None, error=error, rounding=0.0
    )


def _errors(
    solution: Solution, features: Tensor, probes: Tensor, spread: int, slopes: Tensor | float
) -> tuple[float, float]:
    """The norms of the error and of the noise, at the first `spread` samples.

    The leave-one-out residual of sample i is alpha_i / (K^-1)_ii. It is scaled by the posterior's standard deviation
    at the `probes` over that at the samples left out, which shows where the samples leave a part of the box empty.
    """
    kernel, factor = solution.kernel, solution.factor
    precision, nugget = torch.cholesky_inverse(factor).diagonal()[:spread], math.exp(kernel.log_nugget)
    residuals = solution.coefficients[:spread] / precision[:, None]
    prior = (probes.square() @ kernel.weights(probes.shape[2])[0][:, :, None]).prod(0)[:, 0]
    known = torch.linalg.solve_triangular(factor, kernel.matrix(features, probes), upper=False).square().sum(0)
    posterior = float((prior - known).clamp_min(0).mean()) + nugget
    error = float(norm(residuals * slopes)) * math.sqrt(posterior / float(precision.reciprocal().mean()))
    shares = norm(solution.coefficients, 0) / (
        float(norm(solution.coefficients)) or 1.0
    )  # of each output in the variance
    return error, min(
        error, math.sqrt(solution.variance * nugget) * float(norm(shares * torch.ones_like(residuals) * slopes))
    )
