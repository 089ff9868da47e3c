"""Runs the probes: pays for their points, records them, and compares the train with their values."""

from __future__ import annotations

import itertools
import math
import sys
from collections.abc import Collection, Sequence

import torch
from torch import Tensor

from ..._algebra.canonical import Canonical
from ..._algebra.indices import positions
from ..._algebra.linalg import ratio
from ..._algebra.train import root_mean_square
from ..check import difference
from ..misfits import Sampled, far_off
from ..target import SURPRISE
from ..task import Task
from .probes import PROBES, Probe
from .scene import Scene, Sets

KNOWN = "known values"  # in place of a probe's name
MOST_FINDS = 256  # the others are nearly all repeats of these


class Search:
    """A find is a point whose error, over its leverage scale, is SURPRISE times the ordinary error or more."""

    def __init__(
        self, task: Task, probes: Sequence[Probe] = PROBES, done: Collection[str] = (), at_once: bool = False
    ) -> None:
        """`done` are the probes that need no second run.

        With `at_once`, the known values and all probes are one stage, which takes more points and less time. That ends
        once the run has found a feature, since the last stages are long then.
        """
        self._task, self._source, self._probes, self._at_once = task, task.source, probes, at_once
        self.done, self.reported = frozenset(done), task.source.grid.no_points()
        self._threshold, self._worst_miss = float(SURPRISE), 0.0
        self._last: tuple[Canonical, float, int] | None = None  # the train at the last finds, their worst, their number

    def finds(
        self,
        train: Canonical,
        sets: Sets,
        ordinary: float,
        spread_values: Tensor,
        pivots: Tensor,
        blocks: Sequence[Sampled] = (),
        is_wary: bool = False,
        scale: float | None = None,
    ) -> tuple[Tensor, str]:
        """The finds of the first stage that has any, worst first, and the probe that proposed the worst.

        The arguments are those of a `Scene`, and `blocks` whose values the train must match besides the listed ones.
        A search also `is_wary` after any miss. The `scale` is by default the number of samples.
        """
        source, samples, worst = self._source, self._source.samples, self._worst_miss
        is_wary, scale = is_wary or worst > 0, scale or samples.count
        scene = Scene(self._task, train, sets, ordinary, spread_values, pivots, is_wary, worst, scale)
        self._calibrate(scene)
        at_once = self._at_once and not scene.has_feature
        if len(finds := pivots[:0] if at_once else self._compare(scene, 0, blocks)):
            return finds, KNOWN
        done = self.done - {probe.name for probe in self._probes if probe.is_spread and scene.lacking > 0}
        due = [j for j, probe in enumerate(self._probes) if probe.name not in done and probe.applies(scene)]
        probes = [self._probes[j] for j in source.journal.replay("probes", finds.new_tensor(due)).tolist()]
        for _, group in itertools.groupby(probes, key=lambda probe: at_once or probe.stage):
            since, stage = 0 if at_once else samples.position, list(group)
            proposed = [
                source.journal.replay(probe.name, source.grid.measure.trimmed(probe.points(scene))) for probe in stage
            ]
            if len(points := torch.cat(proposed)):
                source.at(points, noted=True)
            for probe, part in zip(stage, proposed, strict=True):
                if probe.is_spread:
                    samples.note_spread(part)
            finds = self._compare(scene, since, blocks) if samples.position > since else finds
            # One that has found something may find more.
            own = [len(finds) > 0 and bool((part == finds[0]).all(1).any()) for part in proposed]
            self.done |= {probe.name for probe in stage if probe.once}
            self.done -= {probe.name for probe, hit in zip(stage, own, strict=True) if hit}
            if len(finds):
                return finds, stage[own.index(True)].name if any(own) else KNOWN
        return finds, ""

    def missed(self, factor: float) -> None:
        """A train has lacked something that few entries hold, and was off by this `factor` of the ordinary error."""
        self._worst_miss = max(self._worst_miss, factor)

    def taken(self, points: Tensor) -> None:
        """These finds are pivots now, so what error is left at them is what their weight in the norm allows."""
        self.reported = torch.cat([self.reported, points])

    def _compare(self, scene: Scene, since: int, blocks: Sequence[Sampled]) -> Tensor:
        # One entry that is off by so many ordinary errors has half of the allowed error by itself.
        alone = math.sqrt(min(math.prod(scene.shape), sys.float_info.max)) / 2
        least = self._threshold * scene.ordinary * scene.train.size
        most = max(1.0, alone / self._threshold)
        points, errors = far_off(self._source.samples, scene.train, blocks, least, most, since)
        if len(points):
            errors, order = errors.topk(min(len(errors), MOST_FINDS))
            new = positions(points[order], self.reported) < 0
            points = points[order[new]]
            if len(points):
                self._last = scene.train, float(errors[new][0]), len(points)
                self.missed(miss := ratio(self._last[1], scene.ordinary * scene.train.size))
                if self._task.allowance is not None and miss > SURPRISE**2:
                    self._task.allowance.renew()
        return self._source.journal.replay("finds", points)

    def _calibrate(self, scene: Scene) -> None:
        """A find whose mending hardly moved the train was the tail of ordinary errors, and so are others like it."""
        if self._last is not None:
            (then, error, count), self._last = self._last, None
            ordinary = scene.ordinary * scene.train.size
            if math.sqrt(count) * root_mean_square(difference(scene.train.left, then.left)) < 2 * ordinary:
                self._threshold = min(SURPRISE**2, max(self._threshold, 2 * error / ordinary))
