"""A sweep's train as a possible result: its error on a check, and its rounding."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, replace

from torch import Tensor

from ..._algebra.canonical import Canonical
from ..._algebra.fusion import Fusion
from ..._algebra.linalg import norm
from ..._algebra.train import Train, entries
from ..check import Check
from ..task import Task

NEGLIGIBLE = 0.1  # of the error that is enough; what lies below it would only distract the search


@dataclass(frozen=True)
class Candidate:
    task: Task
    fusion: Fusion
    train: Train  # of the groups, left-orthogonal in the order of its sweep
    backward: bool
    error: float = math.nan  # relative, before rounding
    bound: float = math.nan  # on `error`, but for bad luck
    enough: float = 0.0  # the error at which it would meet the target

    @property
    def size(self) -> float:
        """The root mean square."""
        return float(norm(self.train[-1].data))

    def with_tolerance(self) -> Candidate:
        """With `enough`, which depends on what the target's ranks cut off. Bonds inside a group count as uncut."""
        target = self.task.target
        spectra: list[list[float]] = [[] for _ in target.ranks]
        if not target.is_free(self.fusion.modes):
            bonds = self.fusion.bonds[:: -1 if self.backward else 1]
            for k, values in zip(bonds, Canonical.of(self.train).spectra, strict=True):
                spectra[k] = values
        return replace(self, enough=target.tolerance(spectra))

    def judged_by(self, check: Check) -> Candidate:
        """With its error on the points of another train's check."""
        check.residual(self.train, self._at(check.points))
        error = check.errors(self.train, size=self.size)[0]
        return replace(self, error=error, bound=error)

    def lacks(self, points: Tensor, values: Tensor) -> Tensor:
        """Where `unrounded` is wrong, whether the sweep was too. If not, it is a negligible direction that shows."""
        return 2 * (self._at(points) - values).abs() > (entries(self.unrounded.left, points) - values).abs()

    def _at(self, points: Tensor) -> Tensor:
        points = self.fusion.joined(points)
        return entries(self.train, points.flip(1) if self.backward else points)

    @functools.cached_property
    def _split(self) -> tuple[Canonical, float]:
        tolerance = max(
            self.task.source.precision.floor, NEGLIGIBLE * self.enough / math.sqrt(len(self.fusion.modes) - 1)
        )
        return self.fusion.split_train(self.train, self.backward, tolerance)

    @property
    def unrounded(self) -> Canonical:
        """The train of the tensor's own modes, without its negligible directions."""
        return self._split[0]

    @functools.cached_property
    def cut(self) -> tuple[Train, float]:
        """The train to return, and its relative distance from `unrounded`."""
        return self.task.target.cut(self.unrounded, math.hypot(self.bound, self._split[1]))

    def final_error(self, check: Check) -> float:
        """That of the cut. If the error before it is not small, the cut may drop some, which only points can show."""
        error = math.hypot(self.error, self._split[1])
        if self.error <= self.enough:
            return math.hypot(error, self.cut[1])
        return check.error_after(self.unrounded.right, error, *self.cut, self.size)
