"""From a point at which a train is wrong to the two neighbouring modes in which that error arises."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from ..._algebra.canonical import Canonical
from ..._algebra.train import entries
from ..._source.source import Source
from ..misfits import Sampled

LIKE = 0.3  # of a point's error; a window that shows so much of it explains it


def trace(source: Source, canonical: Canonical, blocks: Sequence[Sampled], points: Tensor) -> Tensor:
    """Points with two indices of one of `points` between a held row and column, at which the train is as wrong.

    Such a pivot adds to one bond, where the point itself would add to all. The worst come first. There are none if
    no window explains the error at the first of `points`.
    """
    d, count = points.shape[1], len(points)
    rows, columns = [patch.left for patch, _ in blocks], [patch.right[0] for patch, _ in blocks]
    interfaces = canonical.interfaces(
        [torch.cat([points[:, :k], held]) for k, held in enumerate(rows)],
        [torch.cat([points[:, k + 1 :], held]) for k, held in enumerate(columns)],
    )

    def most_alike(interface: Tensor) -> Tensor:
        return (interface[:count] @ interface[count:].mH).abs().argmax(1)

    moved = [
        torch.cat(
            [
                rows[k][most_alike(interfaces[k][0])],
                points[:, k : k + 2],
                columns[k + 1][most_alike(interfaces[k + 1][1])],
            ],
            1,
        )
        for k in range(d - 1)
    ]
    both = source.journal.replay("traces", torch.cat([points[:1], *moved]))
    errors = (entries(canonical.left, both) - source.at(both, noted=True)).abs() / canonical.leverage_scale(both)
    worst, order = errors[1:].sort(descending=True, stable=True)
    return source.journal.replay("traced", both[1:][order[worst >= LIKE * errors[0]]])
