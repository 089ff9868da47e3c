"""The regression of some values, with a leave-one-out estimate of its error."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..._algebra.linalg import left_singular, norm, ratio, unit
from ..._algebra.train import DIGIT
from ..task import Data
from .coverage import Gaps
from .features import Features, places_of
from .kernels import Family, Kernel, Matern, Spectral
from .likelihood import LOG_NUGGET, Observations, Solution, learn, leave_one_out, posterior_variances, solve
from .posterior import KERNEL_ROWS, deviation_of
from .probes import Probes


class Stage(NamedTuple):
    """Of learning a kernel."""

    points: int
    steps: int
    least_gain: float  # of the log likelihood


FIRST, SECOND = Stage(300, 40, 0.05), Stage(1000, 16, 1.0)  # for a first choice among the models, and to improve them
MORE_STAGES = 3  # like the first; an exact structure takes a hundred steps to show, and noise then spoils the condition
RESTART = 0.2  # of the way back to the initial kernel; from much further, learning can end where it did before
LEARNING_MODES = 30  # with more, fewer points are taken, since a step's work is modes * points^2
COMPONENTS = 4  # principal ones of the outputs, from which the kernel is learnt
ROUGH = 0.003  # of the values' standard deviation; Matern's kernel cannot win where the other is closer
CLOSE = 1.3  # times the least error on the first points, up to which a model can still win on all
TOO_FEW = 5  # samples, up to which leaving one out cannot show that a model beats their mean
LEAST_ERROR = 1e-7  # a model cannot resolve less, and data in single precision have as much
LOG_MARGIN = 5  # times the range of the upper quarter of the logarithms, by which g may pass the largest
LEAST_UPPER = 8  # samples in that quarter; fewer can lie close together by chance
LARGEST_LOG = 300.0  # its exponential can still be squared


class Link(NamedTuple):
    """f = scale * g, or with `signs`, f = scale * signs * exp(g). A complex output is two real columns of g."""

    scale: float
    signs: Tensor | None = None
    limits: tuple[float, float] = -math.inf, math.inf  # of g under exp, which would overflow in a law's far tails

    @classmethod
    def logarithmic(cls, values: Tensor) -> Link:
        """For (N, q) values with one sign in each column. The closer the largest lie, the less g may pass them."""
        logs = values.abs().log()
        peaks = logs.amax(1).sort(descending=True).values
        upper = peaks[: max(LEAST_UPPER, len(peaks) // 4)]
        limits = 3 * float(logs.min() - peaks[0]), min(LOG_MARGIN * float(upper[0] - upper[-1]), LARGEST_LOG)
        return cls(float(values.abs().max()), values[0].sign(), limits)

    def __call__(self, g: Tensor) -> Tensor:
        """f / scale."""
        return g if self.signs is None else g.clamp(*self.limits).exp_().mul_(self.signs)


class Errors(NamedTuple):
    """Root mean squares, relative to that of the samples."""

    at_samples: float  # at a new point that is drawn as they were
    over_box: float  # over the measure
    noise: float  # the part of either that the nugget explains
    shares: Tensor  # of each real column in them; the squares sum to 1


@dataclass(frozen=True)
class Model:
    """g is `mean` plus a Gaussian process's posterior mean."""

    features: Features
    samples: Tensor  # (d, N, width): their features
    solution: Solution
    mean: Tensor
    link: Link
    is_complex: bool
    size: float  # the root mean square of the samples' f / scale
    errors: Errors
    rounding: float  # the relative error of evaluating g, whose large terms cancel
    variances: Tensor  # of the posterior at each scattered sample, when that is left out
    scales: Tensor  # of each output: the standard deviation of the error in g, over the posterior's
    components: Tensor  # (first scattered samples, up to COMPONENTS): what the kernel was learnt from

    @property
    def count(self) -> int:
        return self.samples.shape[1]

    def as_outputs(self, columns: Tensor) -> Tensor:
        """From (..., real columns) to (..., outputs)."""
        return torch.view_as_complex(columns.contiguous().unflatten(-1, (-1, 2))) if self.is_complex else columns

    def at(self, places: Tensor) -> Tensor:
        """f / scale at (P, d) coordinates: (P, outputs)."""
        kernel, g = self.solution.kernel, self.mean.repeat(len(places), 1)
        for part, own in zip(places.split(KERNEL_ROWS), g.split(KERNEL_ROWS), strict=True):
            own.addmm_(kernel.matrix(self.features.at(part), self.samples), self.solution.coefficients)
        return self.as_outputs(self.link(g))

    def on_grid(self, points: Tensor) -> Tensor:
        """`at`, for (P, d) indices of nodes."""
        return self.at(places_of(self.features.modes, points))


def regress(features: Features, rows: Data, spread: int, probes: Probes, useless: float = math.inf) -> Model | None:
    """The best of the models for f and, where each output has one sign, for log|f|, with either kernel.

    The first `spread` of the `rows` are scattered, and so can tell the error. Gives None if the error on the first few
    hundred rows is above `useless`.
    """
    fitter, count = _Fitter(features, rows, spread, probes), len(rows.values)
    has_gaps = any(Gaps.of(rows.places[:spread], features.modes))

    def score(model: Model) -> float:
        """The error at the samples overlooks a law's tails, but that over the box is a guess where they leave gaps.

        On few levels several models can be exact, and then the first and simplest wins.
        """
        return max(model.errors.at_samples, LEAST_ERROR if has_gaps else model.errors.over_box)

    def settled(model: Model) -> Model:
        """Learning goes on while that clearly lowers the error, and then starts once more from a little way back.

        The likelihood has local maxima, at which the nugget stands in for a degree whose weight has all but vanished.
        """
        for _ in range(MORE_STAGES):
            further = fitter.model(model.link, model.solution.kernel, FIRST, model.count)
            if not CLOSE * score(further) < score(model):
                break
            model = further
        again = fitter.model(model.link, model.solution.kernel.drawn_back(RESTART), FIRST, model.count)
        return again if CLOSE * score(again) < score(model) else model

    models = fitter.first_models(Spectral(features))
    if features.width > DIGIT and min(map(score, models)) > ROUGH * fitter.error_of_mean:
        models += fitter.first_models(Matern(features))
    if min(model.errors.over_box for model in models) > useless:
        return None
    rivals = [settled(model) for model in models if not score(model) > CLOSE * min(map(score, models))]
    # A cross's points lie on few lines. Where the kernel cannot follow the function along those, they do harm.
    finalists = (  # made one at a time, since each holds two N by N matrices
        fitter.model(model.link, model.solution.kernel, SECOND, used) if used > model.count else model
        for model in rivals
        for used in sorted({spread, count})
    )
    return fitter.or_the_mean(min(finalists, key=score))


class _Fitter:
    """Makes the models of one set of rows."""

    def __init__(self, features: Features, rows: Data, spread: int, probes: Probes) -> None:
        self._features, self._samples = features, features.at(rows.places)
        self._probes, self._weights = features.at(probes.places), probes.weights
        self._is_complex, self._runs, self._spread = rows.values.is_complex(), rows.runs, spread
        self._real = torch.view_as_real(rows.values.contiguous()).flatten(1) if self._is_complex else rows.values
        self._scale = float(self._real.abs().max()) or 1.0
        self._values = self._real / self._scale

    @property
    def error_of_mean(self) -> float:
        """Left out, a sample is N / (N - 1) times as far from the mean."""
        values, count = self._values[: self._spread], self._spread
        return ratio(float(norm(values - values.mean(0))), float(norm(values))) * count / (count - 1 or math.nan)

    def first_models(self, family: Family) -> list[Model]:
        links, real = [Link(self._scale)], self._real
        if not self._is_complex and (real.sign() * real[0].sign() > 0).all():
            links.append(Link.logarithmic(real))
        kernel = Kernel.initial(family, self._samples, LOG_NUGGET[0])
        return [self.model(link, kernel, FIRST, min(FIRST.points, self._spread)) for link in links]

    def model(self, link: Link, kernel: Kernel, stage: Stage, used: int) -> Model:
        """On the first `used` rows, after this `stage` of learning from `kernel`."""
        spread, modes = min(self._spread, used), len(self._samples)
        targets = self._values if link.signs is None else self._real.abs().log() - math.log(link.scale)
        mean, count = targets[:spread].mean(0), math.ceil(stage.points * min(1.0, math.sqrt(LEARNING_MODES / modes)))
        seen = Observations(self._samples, targets - mean, self._runs).head(used)
        # The likelihood sees the outputs through their Gram matrix alone, so a few principal components stand for them.
        vectors, sizes = left_singular(seen.values[:count])
        components = vectors[:, :COMPONENTS] * (sizes[:COMPONENTS] / (float(sizes[0]) or 1.0))
        if sizes[0] > 0:
            kernel = learn(kernel, seen.head(count)._replace(values=components), stage.steps, stage.least_gain)
        solution = solve(kernel, seen)
        # The kernel was chosen on these same samples, which flatters the residuals.
        flattery = min(2.0, 1 + kernel.parameters.numel() / min(count, len(seen.values)))
        left_out, variances = (part[:spread] for part in leave_one_out(solution))
        errors = self._errors(solution, seen, link, link(targets[:spread] - left_out), variances, flattery)
        scales = self._scales(left_out if link.signs is None else left_out.expm1(), variances)
        terms = float(norm(solution.signal[:spread] * norm(solution.coefficients, 1)))
        whole = (float(norm(targets[:spread])) or 1.0) if link.signs is None else math.sqrt(targets[:spread].numel())
        size = float(norm(self._values[:spread])) / math.sqrt(targets[:spread].numel())
        rounding = torch.finfo(mean.dtype).eps * terms / whole
        parts = solution, mean, link, self._is_complex, size, errors, rounding, variances, scales, components[:spread]
        return Model(self._features, seen.features, *parts)

    def _scales(self, residuals: Tensor, variances: Tensor) -> Tensor:
        sizes = norm(residuals.unflatten(1, (-1, 2)), 2) if self._is_complex else residuals.abs()
        return deviation_of(sizes * variances.rsqrt()[:, None])

    def _errors(
        self, solution: Solution, seen: Observations, link: Link, predicted: Tensor, variances: Tensor, flattery: float
    ) -> Errors:
        """From the scattered samples, each `predicted` with this variance when it is left out.

        For the box, the residuals are scaled by the posterior's standard deviation at the probes over that at the
        samples left out, which shows where they leave a part empty.
        """
        spread, values = len(predicted), self._values[: len(predicted)]
        size, slopes = float(norm(values)), torch.ones_like(values) if link.signs is None else values.abs()
        residuals = predicted - values
        misses = norm(residuals, 0)
        nugget = math.exp(solution.kernel.log_nugget) * float(seen.runs[:spread].reciprocal().mean())
        at_probes = posterior_variances(solution.kernel, solution.factor, seen.features, self._probes)
        posterior = float(at_probes @ self._weights) + nugget
        # What a variance of 1 in the kernel's units amounts to.
        shares = unit(norm(solution.coefficients, 0))
        scale = math.sqrt(solution.variance) * ratio(float(norm(shares * slopes)), size)
        at_samples = ratio(float(norm(misses)), size)
        # The residuals for each standard deviation: pooled, which rests on the few most remote samples, and one by one.
        pooled = at_samples / math.sqrt(float(variances.mean()))
        singly = ratio(float(norm(norm(residuals, 1) * variances.rsqrt())), size)
        over_box = math.sqrt(posterior * pooled) * math.sqrt(max(pooled, singly))
        over_box = max(over_box, scale * math.sqrt(max(0.0, posterior - 2 * float(variances.mean()))))
        noise = min(at_samples, over_box, scale * math.sqrt(nugget))
        raised = (math.hypot(noise, flattery * math.sqrt(error**2 - noise**2)) for error in (at_samples, over_box))
        return Errors(next(raised), next(raised), noise, unit(misses))

    def or_the_mean(self, model: Model) -> Model:
        """The constant model, unless the other is closer."""
        values, error = self._values[: self._spread], self.error_of_mean
        mean = values.mean(0)
        if (model.errors.at_samples < error and self._spread > TOO_FEW) or (values.any() and not mean.any()):
            return model
        misses = norm(values - mean, 0)
        errors = Errors(error, error, min(error, model.errors.noise), unit(misses))
        solution = model.solution._replace(coefficients=model.solution.coefficients * 0)
        left_out = (values - mean) * self._spread / (self._spread - 1 or math.nan)
        scales = self._scales(left_out[: len(model.variances)], model.variances)
        constant = replace(model, solution=solution, mean=mean, link=Link(self._scale), errors=errors, rounding=0.0)
        return replace(constant, scales=scales, components=model.components[:0])
