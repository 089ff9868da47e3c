"""From a regression to a train. The regression is a cheap function, so a cross of it costs no evaluation."""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..._algebra.linalg import ROUNDOFFS
from ..._source.function import GridFunction
from ..._source.patch import Patch, Selection
from ..._source.source import Evaluation, Source
from ..._source.state import TorchState
from ..task import Task
from .features import Features
from .model import Model

SHARE = 0.3  # of the regression's error, that its train may add; in the square, that is a twentieth more
MOST_EVALUATIONS, MOST_CHECKS = 200_000, 6  # of the regression, which bound the time
PIECE = 1024  # points whose kernel with the samples is held at once


class ModelGrid:
    """A grid whose arguments are a regression's values."""

    argument = "domain"

    def __init__(self, model: Model, features: Features, shape: list[int]) -> None:
        self.shape, self.arrays = shape, [model.coefficients[:0]]
        self.arity = model.coefficients.shape[1] // (1 + model.is_complex)
        self._model, self._features = model, features
        self._weighted = (model.features * model.kernel.weights(model.features.shape[2])[0][:, None]).mT.contiguous()

    def arguments(self, points: Selection, by_mode: bool) -> Tensor:
        patch = points.patch if len(points) > points.patch.shape[0] else Patch.points(points.indices())
        values = torch.cat([self._values(piece) for piece in patch.split(PIECE)])
        return values[points.positions] if patch is points.patch else values

    def _values(self, patch: Patch) -> Tensor:
        """The kernel is a product over the modes, so each part of a patch is evaluated once."""
        k, (_, _, columns) = patch.left.shape[1], patch.shape
        product = self._product(patch.left, 0)[:, None] * self._product(patch.middle[:, :, None], k)
        if patch.right.shape[2] or columns > 1:
            product = product[:, :, None] * self._product(patch.right, k + 1)[:, None]
        return self._model.values(product.flatten(0, -2))

    def _product(self, index: Tensor, first: int) -> Tensor:
        """For (..., k) indices of the modes from `first` on: (..., N)."""
        product = self._weighted.new_ones(index.shape[:-1].numel(), self._weighted.shape[2])
        if index.shape[-1]:
            features = self._features.on_grid(index.flatten(0, -2), first)
            for own, theirs in zip(features, self._weighted[first:], strict=False):
                product *= own @ theirs
        return product.view(*index.shape[:-1], -1)


def task_for(model: Model, features: Features, task: Task, share: float) -> Task:
    """The task of approximating `model` to a `share` of its error, to the ranks and in the norm of `task`."""
    outer, state = task.source, TorchState.current()
    grid = ModelGrid(model, features, outer.grid_shape)
    function = GridFunction(lambda values: values, "matrix", outer.outputs, True, state, grid=grid)
    source = Source(function, outer.dtype, Evaluation(MOST_EVALUATIONS, min_batch=PIECE))
    source.measure = outer.measure
    source.noise = 2 * ROUNDOFFS * model.rounding
    clean = math.sqrt(max(model.error**2 - model.noise**2, (model.noise / 2) ** 2))  # without the noise of the samples
    eps = max(share * min(1.0, clean), task.target.eps / 2, outer.precision)
    near_rounding = eps**2 < source.noise  # further sweeps would mostly fit the model's rounding errors
    most_checks = MOST_CHECKS if near_rounding else None
    return Task(source, task.sampler, replace(task.target, eps=eps), task.hints[:0], most_checks=most_checks)
