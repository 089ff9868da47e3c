"""The values that were paid for outside the blocks, and how far a train is from all that was paid for."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._algebra.canonical import Canonical, leverage_scale
from .._algebra.indices import distinct
from .._algebra.linalg import apply_left
from .._algebra.train import WORKSPACE, entries, highest_rank
from .._source.patch import Patch, Selection
from .._source.source import Source

REPEATED = 16  # known points that are evaluated again, to see whether the function has changed

Sampled = tuple[Patch, Tensor]


class Paid(NamedTuple):
    """Indices with their values."""

    points: list[tuple[Tensor, Tensor]]
    fibres: dict[int, tuple[Tensor, Tensor]]  # for each mode, points on them
    spread: list[Tensor]  # the points that were drawn by the measure alone
    probes_done: set[str]  # those that a run makes only once

    def witnesses(self) -> Tensor:
        """Some points by which to know the function again: the largest, and some from all stages of the run."""
        points, values = map(torch.cat, zip(*self.points, strict=True))
        largest = values.abs().topk(min(REPEATED // 2, len(values))).indices
        return distinct(torch.cat([points[largest], points[:: 1 + len(points) // (REPEATED // 2)]]).long())


class SampleLog:
    """Samples through a source, and keeps the indices, which its memo does not."""

    def __init__(self, source: Source, earlier: Paid | None = None) -> None:
        self.source = source
        points, fibres, spread, done = earlier or Paid([], {}, [], set())
        self._points, self._fibres = list(points), dict(fibres)
        self.paid = Paid(self._points, self._fibres, list(spread), set(done))

    def reordered(self, columns: Sequence[int]) -> SampleLog:
        """The points alone, for modes in another order."""
        points = [(index[:, list(columns)], values) for index, values in self._points]
        return SampleLog(self.source, Paid(points, {}, [index[:, list(columns)] for index in self.paid.spread], set()))

    @property
    def spread_count(self) -> int:
        return sum(map(len, self.paid.spread))

    def note(self, points: Tensor, values: Tensor) -> None:
        works = ~values.isnan() if self.source.failures else slice(None)
        self._points.append((points[works].int(), values[works]))

    def at(self, points: Tensor) -> Tensor:
        self.note(points, values := self.source.at(points))
        return values

    def spread(self, points: Tensor) -> None:
        """`at`, for points that the measure has drawn."""
        self.paid.spread.append(points)
        self.source.failures.count_spread(self.at(points))

    def fibres(self, k: int, anchors: Tensor) -> Tensor:
        return self.fibres_of({k: anchors})[k]

    def fibres_of(self, anchors: Mapping[int, Tensor]) -> dict[int, Tensor]:
        found = self.source.fibres_of(anchors)
        for k, values in found.items() if not self.source.failures else ():  # a fibre may hold guesses
            held = self._fibres.get(k, (anchors[k][:0], values[:0]))
            self._fibres[k] = torch.cat([held[0], anchors[k]]), torch.cat([held[1], values])
        return found

    def points_with(self, blocks: Sequence[Sampled], most: int) -> Tensor:
        """Up to about `most` of the points that were noted, and as many of the `blocks`."""
        listed = torch.cat([self._nothing, *(points for points, _ in self._points)])
        step = 1 + sum(patch.count for patch, _ in blocks) // most
        parts = (Selection(patch, torch.arange(0, patch.count, step, device=listed.device)) for patch, _ in blocks)
        return torch.cat([listed[:: 1 + len(listed) // most], *(part.indices() for part in parts if len(part))])

    @property
    def _nothing(self) -> Tensor:
        return torch.zeros(0, len(self.source.shape), dtype=torch.long, device=self.source.device)

    def far_off(
        self, canonical: Canonical, blocks: Sequence[Sampled], least: float, most: float, since: int = 0
    ) -> tuple[Tensor, Tensor]:
        """Points at which the train's error, over the point's leverage scale, is above `least`; and those quotients.

        No leverage scale counts as more than `most`. With `since`, only the points noted after `mark` gave that number.
        """
        loose = self._points[since:]
        suspects = [(torch.cat([p for p, _ in loose]), torch.cat([v for _, v in loose]))] if loose else []
        if not since:
            fibres = [
                (Patch.fibres(anchors[:, :k], values.shape[1], anchors[:, k + 1 :]), values[:, :, None])
                for k, (anchors, values) in self._fibres.items()
            ]
            suspects += _worst_of_each(canonical, [*blocks, *fibres], least, most)
        found, rank = [(self._nothing, self._nothing.sum(1).double())], highest_rank(canonical.left)
        for points, values in suspects:
            step = max(1, WORKSPACE // (8 * points.shape[1]))
            for part, truth in zip(points.split(step), values.split(step), strict=True):
                model = entries(canonical.left, part.long())
                errors = (model - truth).abs()
                # No leverage scale is below 1/2, nor below |train| / (2 r size).
                lowest = (model.abs() / (2 * rank * (canonical.size or 1))).clamp_(0.5, most)
                large = errors > least * lowest
                part = part[large].long()
                found.append(
                    (
                        part,
                        errors[large] / canonical.leverage_scale(part).clamp_max(most) if len(part) else errors[large],
                    )
                )
        points, surprises = (torch.cat(parts) for parts in zip(*found, strict=True))
        return points[surprises > least], surprises[surprises > least]

    def mark(self) -> int:
        return len(self._points)


def on_patches(canonical: Canonical, patches: Sequence[Patch]) -> list[tuple[Tensor, Tensor]]:
    """The train on each block or set of fibres, and the leverage scales there, in shapes that broadcast."""
    interfaces = canonical.interfaces(
        [patch.left for patch in patches], [patch.right.flatten(0, 1) for patch in patches]
    )
    found = []
    for patch, (left, right) in zip(patches, interfaces, strict=True):
        core, right = canonical.centres[patch.left.shape[1]], right.unflatten(0, patch.right.shape[:2])
        values = core.holding(apply_left(left, core.data) @ right.mT).slices(patch.middle[0])
        found.append((values, leverage_scale(left)[:, None, None] * leverage_scale(right)[:, None]))
    return found


def _worst_of_each(
    canonical: Canonical, sampled: Sequence[Sampled], least: float, most: float
) -> list[tuple[Tensor, Tensor]]:
    points, values = [], []
    modelled = on_patches(canonical, [patch for patch, _ in sampled]) if sampled else []
    for (patch, truth), (model, scale) in zip(sampled, modelled, strict=True):
        worst, where = ((model - truth).abs() / scale.clamp_max(most)).nan_to_num_(0.0).flatten().max(0, keepdim=True)
        if worst > least:
            points.append(Selection(patch, where).indices())
            values.append(truth.flatten()[where])
    return [(torch.cat(points), torch.cat(values))] if points else []
