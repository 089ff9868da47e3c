"""The values that were paid for outside the blocks, and how far a train is from all that was paid for."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._algebra.canonical import Canonical, leverage_scale
from .._algebra.indices import distinct
from .._algebra.linalg import apply_left
from .._algebra.train import WORKSPACE, entries
from .._source.patch import Patch, Selection
from .._source.source import Source

Sampled = tuple[Patch, Tensor]


class Paid(NamedTuple):
    """Indices with their values."""

    points: list[tuple[Tensor, Tensor]]
    fibres: dict[int, tuple[Tensor, Tensor]]  # for each mode, points on them
    probes_done: set[str]  # those that a run makes only once

    def witnesses(self, count: int) -> Tensor:
        """Some points by which to know the function again: the largest, and some from all stages of the run."""
        points, values = map(torch.cat, zip(*self.points, strict=True))
        largest = values.abs().topk(min(count // 2, len(values))).indices
        return distinct(torch.cat([points[largest], points[:: 1 + len(points) // (count // 2)]]).long())


class SampleLog:
    """Samples through a source, and keeps the indices, which its memo does not."""

    def __init__(self, source: Source, earlier: Paid | None = None) -> None:
        self.source = source
        points, fibres, done = earlier or Paid([], {}, set())
        self._points, self._fibres = list(points), dict(fibres)
        self.paid = Paid(self._points, self._fibres, set(done))

    def note(self, points: Tensor, values: Tensor) -> None:
        self._points.append((points.int(), values))

    def at(self, points: Tensor) -> Tensor:
        self.note(points, self.source.at(points))
        return self._points[-1][1]

    def fibres(self, k: int, anchors: Tensor) -> Tensor:
        values = self.source.fibres(k, anchors)
        held = self._fibres.get(k)
        self._fibres[k] = (
            (anchors, values) if held is None else (torch.cat([held[0], anchors]), torch.cat([held[1], values]))
        )
        return values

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
        nothing = torch.zeros(0, len(self.source.shape), dtype=torch.long, device=self.source.device)
        found = [(nothing, nothing.sum(1).double())]
        for points, values in suspects:
            step = max(1, WORKSPACE // (8 * points.shape[1]))
            for part, truth in zip(points.split(step), values.split(step), strict=True):
                errors = (entries(canonical.left, part.long()) - truth).abs()
                large = errors > least / 2  # no leverage scale is below 1/2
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
        worst, where = ((model - truth).abs() / scale.clamp_max(most)).flatten().max(0, keepdim=True)
        if worst > least:
            points.append(Selection(patch, where).indices())
            values.append(truth.flatten()[where])
    return [(torch.cat(points), torch.cat(values))] if points else []
