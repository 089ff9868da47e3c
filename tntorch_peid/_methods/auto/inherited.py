"""Whether the samples of an earlier call still hold. A function that reads a clock can change in a small region."""

from __future__ import annotations

import functools
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import torch
from torch import Tensor

from ..._algebra.canonical import Canonical
from ..._algebra.indices import distinct, positions
from ..._algebra.linalg import strong_rows
from ..._algebra.sampling import Sampler
from ..._algebra.train import WORKSPACE, entries, left_orthogonal
from ..._errors import OverBudget
from ..._source.memo_source import agree_with_samples
from ..._source.patch import Patch, Selection
from ..check import WORST_POINTS
from ..misfits import far_off
from ..target import SURPRISE
from ..task import Method, Outcome, Task
from .loop import Run
from .skeleton import Skeleton

REPEATED = 16  # known points that are evaluated again, to see whether the function has changed
NEAREST = 2  # samples that are evaluated again beside each of a sweep's worst points
CANDIDATES = 1000  # samples of the blocks, and as many others; each feature of a train holds a share of them


class _Moved(Exception):
    """An inherited sample is no longer the function's value."""


def unless_moved(method: Callable[[Task, Callable[[Run], None]], Outcome], anew: Method, task: Task) -> Outcome:
    """The outcome of `method`; or, as soon as an inherited sample no longer holds, that of `anew` without them all.

    The method gets a function to call after each sweep.
    """
    if not task.may_have_moved:
        return method(task, lambda run: None)
    with suppress(_Moved):
        inherited = _Inherited(task)
        inherited.confirm_features()
        return method(task, inherited.confirm_beside_misses)
    task.monitor.follow(lambda: None)
    task.source.samples.forget()
    return anew(replace(task, earlier=None, may_have_moved=False))


class _Inherited:
    def __init__(self, task: Task) -> None:
        assert task.start is not None
        self._task, self._source, self._scattered = task, task.source, task.source.samples.scattered()[0]
        self._blocks = [patch for patch, _ in Skeleton.continued(task).sampled()] if task.state else []
        self._train, self._confirmed = Canonical.of(left_orthogonal(task.start)), task.hints[:0]

    def confirm_features(self) -> None:
        """Where the singular pairs of the input's bonds are large, which shows a feature that has moved or grown."""
        points = self._points(CANDIDATES)
        sides = zip(self._train.sides_at(points), self._train.directions, strict=True)
        pairs = [(left @ u) * (right @ vh.T) for (left, right), (u, vh) in sides]
        features = torch.cat(pairs or [entries(self._train.left, points)[:, None]], 1)
        # With a sampler of its own here, the run draws the points that an earlier call with this seed has paid for.
        sampler = Sampler(self._task.sampler.seed, self._source.grid.device)
        sketch = features @ sampler.gaussian(features.shape[1], min(REPEATED, len(points)), dtype=features.dtype)
        self._confirm(points[strong_rows(sketch)] if len(points) else points)

    def confirm_beside_misses(self, run: Run) -> None:
        """Beside the samples that the train before the last sweep misses most, which shows a feature that is new."""
        if not self._train.bonds:  # a single mode is sampled in full, and has no leverage scales
            return
        source, last, self._train = self._source, self._train, run.train or self._train
        tolerance = max(self._task.target.tolerance(last.spectra), source.precision.rounding_error())
        points, errors = far_off(source.samples, last, run.blocks, SURPRISE * tolerance * last.size, SURPRISE)
        if len(points):
            misses, shape = (
                points[errors.topk(min(WORST_POINTS, len(errors))).indices],
                errors.new_tensor(source.grid.shape),
            )
            distances = torch.cdist(misses / shape, self._all / shape, p=1)
            self._confirm(self._all[distances.topk(min(NEAREST, len(self._all)), largest=False).indices.flatten()])

    @functools.cached_property
    def _all(self) -> Tensor:
        return self._points(WORKSPACE // (4 * len(self._source.grid.shape)))

    def _points(self, most: int) -> Tensor:
        """Up to about `most` of the single points, and as many of the blocks."""
        listed, step = self._scattered, 1 + sum(patch.count for patch in self._blocks) // most
        parts = (Selection(patch, torch.arange(0, patch.count, step, device=listed.device)) for patch in self._blocks)
        points = torch.cat(
            [listed[:: 1 + len(listed) // most].long(), *(part.indices() for part in parts if len(part))]
        )
        return self._source.samples.known(points)

    def _confirm(self, points: Tensor) -> None:
        """Values that now have a graph have parameters, which are there to be moved."""
        source, modes = self._source, len(self._source.grid.sizes)
        points = distinct(points[positions(points[:, :modes], self._confirmed[:, :modes]) < 0])
        self._confirmed, patches = torch.cat([self._confirmed, points]), [Patch.points(points)]
        with suppress(OverBudget):
            if len(points) and (
                not agree_with_samples(source, patches, source.sample_anew(patches)) or source.budget.owes_gradient
            ):
                raise _Moved
