"""Frobenius errors of trains, estimated by importance sampling on fresh points.

Evenly spread points miss corners and peaks. So the points come in equal shares from the grid's measure, with density
m, and from the squares of J trains T_j of unit root mean square. Over P points, with densities relative to uniform,

    error^2 = (1 / P) sum |train(x) - f(x)|^2 / q(x),    q = (m + sum_j |T_j|^2) / (J + 1).

The difference of two trains is a good proposal: whichever of the two is worse, it is worse where they differ.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .._algebra.canonical import Canonical, normalised
from .._algebra.indices import every_index
from .._algebra.linalg import norm, ratio, unit
from .._algebra.measure import Measure
from .._algebra.train import Train, add, entries, right_orthogonal, root_mean_square, scaled, to_dense
from .._source.patch import Patch
from .task import Task

CHECK_POINTS = 600  # for an error to within about 5%
HALVED = 2.0  # a fall of the error by this factor is progress beyond a check's scatter
MARGIN = 2.0  # standard errors, by which a tolerance must be met and a train be beaten
WORST_POINTS = 4  # of a check or a sweep, that are followed up at once; they mostly show the same few faults
SPARE_DRAWS = 4  # enough while a quarter of the draws are new

Proposal = Train | Canonical  # the second is orthogonal already


def check_cost(shape: Sequence[int], count: int = CHECK_POINTS) -> int:
    return min(count, math.prod(shape))


def difference(first: Train, second: Train) -> Train:
    return add(first, scaled(second, -1))


def entry_share(train: Train) -> float:
    """What an error of 1 at one entry adds to the root mean square error."""
    return math.exp(-sum(math.log(core.size) for core in train) / 2)


def least_error(train: Train, points: Tensor, values: Tensor) -> float:
    """The relative error that the train has for certain, from its errors at these distinct points alone."""
    error = entry_share(train) * float(norm(entries(train, points) - values))
    return ratio(error, root_mean_square(train) + error)


class Check:
    """Values at evenly spread points, and at as many for each proposal where that train is large. `extend` draws them.

    Points that fail are left out. With a `corner` and a `measure`, the trains describe only the part of the source's
    grid that starts at this index.
    """

    def __init__(
        self,
        task: Task,
        proposals: Sequence[Proposal] = (),
        corner: Tensor | int = 0,
        measure: Measure | None = None,
    ) -> None:
        source = task.source
        self._task, self._source, self._sampler, self._corner = task, source, task.sampler, corner
        trains = [
            proposal.right if isinstance(proposal, Canonical) else right_orthogonal(proposal) for proposal in proposals
        ]
        self._measure = measure or source.grid.measure
        self._proposals = [
            normalised(train) for train in trains if norm(train[0].data) > torch.finfo(torch.float64).tiny
        ]
        self.points = source.grid.no_points()
        self.values = self._weights = torch.zeros(0, dtype=torch.float64, device=source.grid.device)
        self._uniform = self.points.sum(1)  # where the uniform points stand
        self._known: dict[int, tuple[Train, Tensor]] = {}  # residuals, by their train's identity
        self.exact = False

    def note(self, since: int = 0) -> None:
        """List the points from this one on among the samples, so that a search and a regression can use them."""
        self._source.samples.note(self.points[since:], self.values[since : len(self.points)])
        self._source.samples.note_spread(self.points[self._uniform[self._uniform >= since]])

    def extend(self, count: int, *, unused: bool = False) -> Check:
        """Take in `count` more points; with `unused`, that many which the run has not asked for, if it finds them."""
        source, proposals = self._source, self._proposals
        source.memory.require("Lower val_size", indices=(len(self.points) + count) * len(source.grid.shape))
        share = -(-count * (SPARE_DRAWS if unused else 1) // (len(proposals) + 1))
        drawn = [
            self._measure.spread(share, self._sampler),
            *(self._sampler.by_magnitude(law, share) for law in proposals),
        ]
        # In turns, so that every head of the list is a fair mixture.
        points = source.journal.replay(f"check {len(proposals)}", torch.stack(drawn, 1).flatten(0, 1))
        points = source.samples.first_unused(points, count) if unused else points[:count]
        self.take(points)
        if source.samples.has_failures:
            source.samples.require_mostly_working(source.at(points[:: len(drawn)] + self._corner))
        return self

    def take(self, points: Tensor) -> Check:
        """Take in points that were drawn in turns from the measure and from each proposal."""
        roots = torch.stack([self._measure.roots(points), *(entries(law, points).abs() for law in self._proposals)])
        return self.add(points, math.sqrt(len(roots)) / norm(roots, 0), len(roots))

    def add(self, points: Tensor, weights: Tensor, kinds: int) -> Check:
        """Take in points with one over the root of their density. The first of every `kinds` is the measure's."""
        source = self._source
        values = source.at(points + self._corner)
        is_spread = torch.arange(len(points), device=source.grid.device) % kinds == 0
        if source.samples.has_failures:
            points, values, weights, is_spread = (x[~values.isnan()] for x in (points, values, weights, is_spread))
        return self._append(points, values, weights, is_spread.nonzero()[:, 0])

    def joined(self, other: Check) -> Check:
        """The points of both, each with the weight that it was drawn with. It draws as this one does."""
        return copy.copy(self)._append(other.points, other.values, other._weights, other._uniform)

    def of_usual_size(self) -> Check:
        """CHECK_POINTS new points, so that the price is known beforehand; or the whole grid if it has no more."""
        if math.prod(self._source.grid.sizes) <= CHECK_POINTS:
            return self.in_full()
        return self.extend(CHECK_POINTS, unused=True)

    def in_full(self) -> Check:
        """Take in the whole grid, which makes the errors exact."""
        shape, device = self._source.grid.shape, self._source.grid.device
        half = len(shape) // 2
        rows, columns = every_index(shape[:half], device), every_index(shape[half + 1 :], device)
        if len(shape) == 1:
            self.values = self._task.fibres({0: rows.new_zeros(1, 1)})[0].values.flatten()
        else:
            self.values = self._task.blocks([Patch.block(rows, shape[half], columns)])[0].flatten()
        self._weights, self._known, self.exact = self._weights.new_ones(1), {}, True
        return self

    @property
    def spread_points(self) -> Tensor:
        return self.points[self._uniform]

    @property
    def spread_values(self) -> Tensor:
        """The function's own values, without quadrature weights, at the points that the measure has drawn."""
        return (
            self.values if self.exact else self.values[self._uniform] / self._measure.roots(self.points[self._uniform])
        )

    def residual(self, train: Train, values: Tensor | None = None) -> Tensor:
        """Weighted errors at the points, whose norm estimates the root mean square error.

        `values` are the train's own there, if they are known.
        """
        if id(train) not in self._known:
            if values is None:
                values = to_dense(train) if self.exact else entries(train, self.points)
            self._known[id(train)] = train, self._weighted(values - self.values)
        return self._known[id(train)][1]

    def fitted(self, train: Canonical) -> Canonical:
        """The multiple of `train` that is closest at the points."""
        model = self._weighted(entries(train.left, self.points))
        factor = torch.vdot(unit(model), self._weighted(self.values).to(model.dtype)) / norm(model)
        return Canonical.of(scaled(train.left, factor.nan_to_num(0.0).item()))

    def worst_points(self, train: Train, count: int = 1) -> Tensor:
        """The points that add most to the train's error: (count, d)."""
        where, source = self.residual(train).abs().topk(min(count, len(self.values))).indices, self._source
        points = every_index(source.grid.shape, source.grid.device) if self.exact else self.points
        return source.journal.replay("worst", points[where])

    def errors(self, *trains: Train, size: float | None = None) -> list[float]:
        """The relative Frobenius error of each train. `size` is the root mean square of the closest, if it is known."""
        absolute = [float(norm(self.residual(train))) for train in trains]
        closest = trains[absolute.index(min(absolute))]
        whole = self._size(closest, min(absolute), size)
        return [ratio(error, whole) for error in absolute]

    def standard_error(self, train: Train) -> float:
        """The standard error of the train's estimated error, as a share of it. A few large terms make it 1/2."""
        squares = unit(self.residual(train)).abs().square()
        return 0.0 if self.exact else float(torch.linalg.vector_norm(squares - squares.mean())) / 2

    def median_and_norm(self, train: Train) -> tuple[float, float]:
        """The median and the root mean square of the train's weighted errors."""
        sizes = self.residual(train).abs()
        return float(sizes.median()) * math.sqrt(len(sizes)), float(norm(sizes))

    def error_after(
        self, unrounded: Train, unrounded_error: float, train: Train, distance: float, size: float
    ) -> float:
        """The error of a `train` at a known relative `distance` from `unrounded`, of root mean square `size`.

        The points need only show how the errors combine, so this is sharper than `errors` where `unrounded` is closer.
        """
        ours, theirs = self.residual(train), self.residual(unrounded)
        if self.exact or not distance > unrounded_error / 2 or norm(ours) < norm(theirs) or 2 * unrounded_error > 1:
            return self.errors(train, unrounded, size=size)[0]
        overlap = float(torch.vdot(theirs / size, (ours - theirs) / size).real)
        return math.sqrt(max(unrounded_error**2, unrounded_error**2 + distance**2 + 2 * overlap))

    def z_score(self, challenger: Train, holder: Train) -> float:
        """By how many standard errors `challenger` is the closer of the two."""
        squares = unit(torch.stack([self.residual(holder), self.residual(challenger)])).abs().square()
        gains = squares[0] - squares[1]
        return self._z_score(gains)

    def z_score_beside(self, unrounded: Train, challenger: Train, holder: Train) -> float:
        """`z_score`, from the exact distances to an `unrounded` train. The points add only what that one misses."""
        far, near = (
            root_mean_square(difference([c.projected(None) for c in t], unrounded)) for t in (holder, challenger)
        )
        if not far:
            return -math.inf
        change = (self.residual(holder) - self.residual(challenger)) / far
        overlaps = 2 * (change.conj() * (self.residual(unrounded) / far)).real
        return self._z_score(overlaps, 1 - (near / far) ** 2)

    def _append(self, points: Tensor, values: Tensor, weights: Tensor, uniform: Tensor) -> Check:
        self._uniform = torch.cat([self._uniform, len(self.points) + uniform])
        self.points, self.values = torch.cat([self.points, points]), torch.cat([self.values, values])
        self._weights, self._known = torch.cat([self._weights, weights]), {}
        return self

    def _z_score(self, terms: Tensor, known: float = 0.0) -> float:
        """A `known` gain plus the points' `terms`, in standard errors."""
        gain, spread = known + float(terms.sum()), 0.0 if self.exact else float(norm(terms - terms.mean()))
        return gain / spread if spread else math.copysign(math.inf, gain) if gain else 0.0

    def _weighted(self, values: Tensor) -> Tensor:
        return values * (self._weights / math.sqrt(len(values)))

    def _size(self, closest: Train, error: float, known: float | None) -> float:
        """The function's root mean square: that of a train which is close, or else the points'."""
        sampled = float(norm(self._weighted(self.values)))
        # A train can be large where the function fails.
        if self.exact or (self._source.samples.has_failures and sampled):
            return sampled
        known = root_mean_square(closest) if known is None else known
        return math.hypot(known, error) if error < known / 2 else sampled
