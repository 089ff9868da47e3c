"""From a point at which a train is wrong to the two neighbouring modes in which that error arises."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from ..._algebra.canonical import Canonical
from ..._algebra.train import entries
from ..._source.budget import Reserve
from .ledger import Ledger, Sampled

LIKE = 0.3  # of a point's error; a window that shows so much of it explains it


def trace(ledger: Ledger, form: Canonical, blocks: Sequence[Sampled], points: Tensor, reserve: Reserve) -> Tensor:
    """Points with two indices of one of `points` between a held row and column, at which the train is as wrong.

    Such a pivot adds to one bond, where the point itself would add to all. The worst come first. There are none if
    no window explains the error at the first of `points`.
    """
    d, count = points.shape[1], len(points)
    rows, columns = [patch.left for patch, _ in blocks], [patch.right[0] for patch, _ in blocks]
    frames = form.frames(
        [torch.cat([points[:, :k], held]) for k, held in enumerate(rows)],
        [torch.cat([points[:, k + 1 :], held]) for k, held in enumerate(columns)],
    )

    def most_alike(frame: Tensor) -> Tensor:
        return (frame[:count] @ frame[count:].mH).abs().argmax(1)

    moved = [
        torch.cat(
            [rows[k][most_alike(frames[k][0])], points[:, k : k + 2], columns[k + 1][most_alike(frames[k + 1][1])]], 1
        )
        for k in range(d - 1)
    ]
    both = ledger.source.journal.settle("traces", torch.cat([points[:1], *moved]))
    errors = (entries(form.left, both) - ledger.at(both, reserve)).abs() / form.prominence(both)
    worst, order = errors[1:].sort(descending=True, stable=True)
    return ledger.source.journal.settle("traced", both[1:][order[worst >= LIKE * errors[0]]])
