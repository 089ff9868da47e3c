"""How far a train is from the samples."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from .._algebra.canonical import Canonical, leverage_scale
from .._algebra.linalg import apply_left
from .._algebra.train import WORKSPACE, entries, highest_rank
from .._source.patch import Patch, Selection
from .._source.samples import Samples

Sampled = tuple[Patch, Tensor]


def far_off(
    samples: Samples, canonical: Canonical, blocks: Sequence[Sampled], least: float, most: float, since: int = 0
) -> tuple[Tensor, Tensor]:
    """Points at which the train's error, over the point's leverage scale, is above `least`; and those quotients.

    No leverage scale counts as more than `most`. With `since`, only the single points after that `Samples.position`.
    """
    suspects, nothing = [samples.scattered(since)], samples.grid.no_points()
    if not since:
        fibres = [
            (Patch.through(anchors, k, values.shape[1]), values[:, :, None])
            for k, (anchors, values) in samples.fibres().items()
        ]
        suspects += _worst_of_each(canonical, [*blocks, *fibres], least, most)
    found, rank = [(nothing, nothing.sum(1).double())], highest_rank(canonical.left)
    step = max(1, WORKSPACE // (8 * nothing.shape[1]))
    for points, values in suspects:
        for part, truth in zip(points.split(step), values.split(step), strict=True) if len(points) else ():
            model = entries(canonical.left, part.long())
            errors = (model - truth).abs()
            # No leverage scale is below 1/2, nor below |train| / (2 r size).
            lowest = (model.abs() / (2 * rank * (canonical.size or 1))).clamp_(0.5, most)
            large = errors > least * lowest
            if len(part := part[large].long()):
                found.append((part, errors[large] / canonical.leverage_scale(part).clamp_max(most)))
    points, surprises = (torch.cat(parts) for parts in zip(*found, strict=True))
    return points[surprises > least], surprises[surprises > least]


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
