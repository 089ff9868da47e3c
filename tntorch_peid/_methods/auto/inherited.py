"""Whether the samples of an earlier call still hold. A function that reads a clock can change in a small region."""

from __future__ import annotations

import functools

import torch
from torch import Tensor

from ..._algebra.canonical import Canonical
from ..._algebra.indices import distinct, positions
from ..._algebra.linalg import strong_rows
from ..._algebra.sampling import Sampler
from ..._algebra.train import WORKSPACE, left_orthogonal
from ..._source.patch import Patch
from ..sample_log import REPEATED, SampleLog
from ..target import SURPRISE
from ..task import Outcome, Task
from .loop import Run
from .skeleton import Skeleton

MISSES, NEAREST = 4, 2  # the worst points of a sweep, and the samples that are evaluated again beside each
CANDIDATES = 1000  # samples of the blocks, and as many others; each feature of a train holds a share of them


def unless_moved(run: Run, task: Task) -> Outcome | None:
    """The outcome of a `run` that goes on from `task.state`; or None as soon as one of its samples no longer holds."""
    inherited = _Inherited(task)
    if inherited.differ_at_features():
        return None
    outcome = run.advance(inherited.differ_beside_misses)
    return None if outcome is None or inherited.differ_beside_misses(run) else outcome


def forget_if_moved(task: Task) -> None:
    """For a method that goes on from no state, but finds the values of `task.state` in its source."""
    if task.may_have_moved and _Inherited(task).differ_at_features():
        task.source.forget()


class _Inherited:
    def __init__(self, task: Task) -> None:
        assert task.start is not None
        self._task, self._source, self._log = task, task.source, SampleLog(task.source, task.state.paid)
        self._blocks = Skeleton.continued(task.state, self._log, task.sampler).sampled()
        self._train, self._confirmed = Canonical.of(left_orthogonal(task.start)), task.hints[:0]

    def differ_at_features(self) -> bool:
        """Where the singular pairs of the input's bonds are large, which shows a feature that has moved or grown."""
        points = self._points(CANDIDATES)
        sides = zip(self._train.sides_at(points), self._train.directions, strict=True)
        pairs = torch.cat([(left @ u) * (right @ vh.T) for (left, right), (u, vh) in sides], 1)
        # With draws of its own, the run's first points are those of an earlier call with this seed, and cost nothing.
        sampler = Sampler(self._task.sampler.seed, self._source.device)
        sketch = pairs @ sampler.gaussian(pairs.shape[1], REPEATED, dtype=pairs.dtype)
        return self._differ(points[strong_rows(sketch)])

    def differ_beside_misses(self, run: Run) -> bool:
        """Beside the samples that the train before the last sweep misses most, which shows a feature that is new."""
        last, self._train = self._train, run.train or self._train
        tolerance = max(self._task.target.tolerance(last.spectra), self._source.rounding_error())
        points, errors = run.log.far_off(last, run.blocks, SURPRISE * tolerance * last.size, SURPRISE)
        if not len(points):
            return False
        misses, shape = points[errors.topk(min(MISSES, len(errors))).indices], errors.new_tensor(self._source.shape)
        distances = torch.cdist(misses / shape, self._all / shape, p=1)
        return self._differ(self._all[distances.topk(min(NEAREST, len(self._all)), largest=False).indices.flatten()])

    @functools.cached_property
    def _all(self) -> Tensor:
        return self._points(WORKSPACE // (4 * len(self._source.shape)))

    def _points(self, most: int) -> Tensor:
        points = self._log.points_with(self._blocks, most)
        return points[self._source.knows(points[:, : len(self._source.grid_shape)])]

    def _differ(self, points: Tensor) -> bool:
        """Values that now have a graph have parameters, which are there to be moved."""
        source, modes = self._source, len(self._source.grid_shape)
        points = distinct(points[positions(points[:, :modes], self._confirmed[:, :modes]) < 0])
        if not len(points):
            return False
        self._confirmed, patches = torch.cat([self._confirmed, points]), [Patch.points(points)]
        with source.budget.if_affordable():
            return not source.agrees_with_memo(patches, source.sample_anew(patches)) or source.budget.owes_gradient
        return False
