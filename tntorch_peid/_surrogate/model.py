"""The module that stands in for a function on a box."""

from __future__ import annotations

import functools
import math
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from .._adapter.formats import write_train
from .._algebra import anova, polynomials
from .._algebra.linalg import row_products, widened
from .._algebra.ordering import sorted_cores
from .._errors import OverMemory
from .._source.state import in_forward_mode, in_transform, without_autocast
from .axes import Kind
from .buffers import BUFFERS
from .evaluation import values_at
from .layout import Axes, Layout
from .reader import read_points
from .stored import StoredModule
from .uncertainty import deviations_of, errors, terms_of_an_older_fit

LARGEST_ARRAY = 2**20  # numbers, of an evaluation


class SobolIndices(NamedTuple):
    """Each is (d,), or (outputs, d)."""

    first_order: Tensor
    total_order: Tensor


class SurrogateModule(StoredModule):
    """All that is computed from the state of a `Surrogate`."""

    @property
    def names(self) -> list[str]:
        """Of the d inputs: the keys of `bounds`, or "x0", "x1" and so on."""
        return list(self._layout.names or (f"x{k}" for k in range(len(self._layout.kinds))))

    @without_autocast
    def error(self, x: Any) -> Tensor:
        """The estimated standard deviation of the error at (..., d) points: real, and shaped like the values there.

        Twice it covers about 95% of new runs, their noise included. From a regression it grows where no run is near,
        and the first call factorises the kernel's matrix again. From a cross it is the same everywhere. It is NaN where
        `info["val_eps"]` is.

        Raises:
            ValueError: As a call of the surrogate; and for a `state_dict` of a release that stored no error.
        """
        axes, terms = self._axes, self.error_terms
        x = self._read(x, axes)
        values, points = self._evaluate(x, axes), x.reshape(-1, x.shape[-1])
        if not terms.numel():
            if "val_eps" not in self.info:
                raise ValueError(
                    "This surrogate's state_dict is of a release that stored no error in it. Load the file that save "
                    "wrote, or fit again."
                )
            terms = terms_of_an_older_fit(self.info["val_eps"], self.mean(), self.variance())
        deviations = widened(points[:, 0].detach()) * 0
        if self.error_samples.numel():
            is_own = self._holds_own(BUFFERS)
            with torch.inference_mode(False):  # a graph may need it later
                made = (is_own and self._deviations) or deviations_of(self._state, axes)
            if is_own and not in_transform():  # whose tensors must not outlive it
                self._deviations = made
            deviations = made.at(widened(torch.stack(axes.places(points), 1)))
        found = errors(terms, deviations, values.reshape(len(points), terms.shape[1]))
        return found.view(values.shape).to(values.real.dtype).to(values.device)

    @without_autocast
    def integral(self) -> Tensor:
        """The integral over each axis that is a pair, and the mean over any other: a scalar, or (outputs,)."""
        return self.mean() * self._lengths.prod()

    @without_autocast
    def mean(self) -> Tensor:
        """Under the axes' laws, exact for this surrogate: a scalar, or (outputs,)."""
        return self._as_result(anova.mean(self._centred_cores()))

    @without_autocast
    def variance(self) -> Tensor:
        """As `mean`. Of complex values, that of their distance from the mean."""
        every = torch.ones(1, len(self._layout.modes), dtype=torch.bool, device=widened(self.bounds).device)
        return self._as_result(anova.variances(self._centred_cores(), every, ~every[:, 0])[0])

    @without_autocast
    def sobol(self) -> SobolIndices:
        """The shares of the variance that each input explains alone, and that it has a part in.

        Returns:
            `first_order` and `total_order`, each (d,) or (outputs, d), exact for this surrogate. They are 0 for an
            output that does not vary.
        """
        cores, d = anova.normalised(self._centred_cores()), len(self._layout.kinds)
        owners = torch.tensor([axis for axis, _ in self._layout.modes], device=cores[0].device)
        own = owners == torch.arange(d, device=owners.device)[:, None]
        averaged = torch.arange(2 * d + 1, device=owners.device) < d
        parts = anova.variances(cores, torch.cat([own, own, own.any(0, keepdim=True)]), averaged)
        is_constant = (
            parts[-1] <= (4 * len(cores) * torch.finfo(self.bounds.real.dtype).eps * anova.mean(cores).abs()).square()
        )
        shares = (parts[:-1] / parts[-1].masked_fill(is_constant, math.inf)).T
        return SobolIndices(self._as_result(shares[:, :d]), self._as_result(shares[:, d:]))

    @property
    @without_autocast
    def tensor(self) -> Any:
        """The values at `domain`, as a new `tntorch.Tensor`. The outputs, if any, are one more mode.

        Raises:
            ValueError: If the fit has reordered the inputs, and their given order would pass the memory limit.
        """
        cores, rules, axes = self._cores, self._rules(), [axis for axis, _ in self._layout.modes]
        values = [rule.evaluated(widened(core), rule.nodes) for core, rule in zip(cores, rules, strict=False)]
        values += [widened(core).clone() for core in cores[len(rules) :]]
        if self._given_order != sorted(self._given_order):
            try:
                values = sorted_cores(values, [rule.roots for rule in rules], axes, float(self.accuracy.real))
            except OverMemory as error:
                order = axes if self._layout.names is None else [self._layout.names[axis] for axis in axes]
                raise OverMemory(
                    "The fit has put coupled inputs side by side. In the given order they are far apart, which makes "
                    f"the train far larger. For `tensor`, fit with the inputs in the order {order}. {error}"
                ) from None
        return write_train([core.to(self.coefficients) for core in values])

    @property
    @without_autocast
    def domain(self) -> list[Tensor]:
        """The Gauss nodes or the listed values of each axis; with `bits`, the digits 0 and 1 for each of its modes."""
        axes, rules, modes = self._axes, self._rules(), self._layout.modes
        return [axes.nodes(modes[k][0], rules[k]).to(self.bounds.real) for k in self._given_order]

    @property
    @without_autocast
    def weights(self) -> list[Tensor]:
        """The quadrature weights of `domain`. Contracted with `tensor`, they give the integral."""
        rules, lengths, modes = self._rules(), self._lengths, self._layout.modes
        # An axis's length goes to its first mode.
        return [
            rules[k].weights.to(lengths) * (lengths[modes[k][0]] if k < len(lengths) else 1) for k in self._given_order
        ]

    def extra_repr(self) -> str:
        counts = [self._shapes[k][1] for k in self._given_order]
        sizes = f"bits={self._layout.bits}" if any(self._layout.bits) else f"nodes={counts}"
        return f"{sizes}, largest rank {max(shape[2] for shape in self._shapes)}"

    def _mean_effects(self, count: int) -> list[tuple[Tensor, Tensor]]:
        """For each input, up to `count` likely values x, and E[f | x] there as (values, outputs or 1)."""
        axes, cores, found = self._axes, [widened(core.detach()) for core in self._cores], []
        means, rules = [core[:, 0].detach() for core in self._centred_cores()], self._rules()
        for axis in range(len(axes.bounds)):
            x = axes.likely_values(axis, count)
            places = axes.places(x[:, None].expand(-1, len(axes.bounds)))
            state = cores[0].new_ones(len(x), 1)
            for k, (owner, _) in enumerate(self._layout.modes):
                if owner == axis:
                    state = row_products(state, rules[k].evaluated(cores[k], widened(places[k])).transpose(0, 1))
                else:
                    state = state @ means[k]
            found.append((x, state @ cores[-1][:, :, 0] if len(cores) > len(rules) else state))
        return found

    def _read(self, given: Any, axes: Axes) -> Tensor:
        """The (..., d) points."""
        x, bounds = read_points(given, axes, "x"), self.bounds
        if x.device != bounds.device:
            raise ValueError(f"x is on device {x.device}, and the surrogate on {bounds.device}. Move one with .to().")
        return x

    def _evaluate(self, x: Tensor, axes: Axes) -> Tensor:
        cores = self._cores
        points, at = x.reshape(-1, x.shape[-1]), functools.partial(values_at, axes, self.reach, self.radius)
        if torch.compiler.is_compiling():  # a graph can neither raise nor loop over a batch of unknown size
            values, strays = at(points, *cores), axes.outside(points).any(1) | ~self._has_own_sizes()
            values = values.masked_fill(strays if values.dim() == 1 else strays[:, None], math.nan)
            return values.reshape((*x.shape[:-1], *values.shape[1:]))
        axes.require_inside(points.detach(), "x")
        step = max(1, LARGEST_ARRAY // max(len(cores), *(core[0].numel() for core in cores)))
        if len(points) <= step:
            values = at(points, *cores)
        elif in_transform() or in_forward_mode():
            values = torch.cat([at(part, *cores) for part in points.split(step)])
        elif torch.is_grad_enabled() and (points.requires_grad or self.coefficients.requires_grad):
            # A chunk's intermediate arrays are made again for its gradient, and not kept.
            values = torch.cat([checkpoint(at, part, *cores, use_reentrant=False) for part in points.split(step)])
        else:
            # Small results kept between large temporaries would fragment the heap.
            values = cores[0].new_empty(len(points), *at(points[:0], *cores).shape[1:])
            for part, place in zip(points.split(step), values.split(step), strict=True):
                place.copy_(at(part, *cores))
        return values.reshape((*x.shape[:-1], *values.shape[1:]))

    @property
    def _layout(self) -> Layout:
        return self._sizes.layout

    @property
    def _shapes(self) -> list[list[int]]:
        return self._sizes.shapes

    @property
    def _axes(self) -> Axes:
        return Axes(self._layout, self.bounds, self.tables)

    @property
    def _cores(self) -> list[Tensor]:
        sizes = [a * count * b for a, count, b in self._shapes]
        return [part.view(shape) for part, shape in zip(self.coefficients.split(sizes), self._shapes, strict=True)]

    @property
    def _given_order(self) -> list[int]:
        """The cores, in the order of the user's inputs."""
        modes, bits = self._layout.modes, self._layout.bits
        return sorted(range(len(modes)), key=lambda k: (max(1, bits[modes[k][0]]) - modes[k][1], modes[k][0]))

    @property
    def _lengths(self) -> Tensor:
        """Of each axis that is a pair, and 1 for any other."""
        bounds = self.bounds.real
        return bounds.diff()[:, 0].masked_fill(
            torch.tensor(self._layout.kinds, device=bounds.device) != Kind.UNIFORM, 1
        )

    def _rules(self, squares: bool = False) -> list[polynomials.Rule]:
        return self._axes.rules([shape[1] for shape in self._shapes], squares)

    def _centred_cores(self) -> list[Tensor]:
        """As `anova` takes them."""
        cores, rules = list(map(widened, self._cores)), self._rules(squares=True)
        found = [
            anova.centred(rule.evaluated(core, rule.nodes), rule.weights)
            for core, rule in zip(cores, rules, strict=False)
        ]
        return [*found, *(cores[len(rules) :] or [cores[0].new_ones(1, 1, 1)])]

    def _as_result(self, values: Tensor) -> Tensor:
        """From (outputs or 1, ...)."""
        like = self.coefficients if values.is_complex() else self.coefficients.real
        return (values if len(self._shapes) > len(self._layout.modes) else values[0]).to(like.dtype).to(like.device)
