"""Blocks in which some points have failed: least squares on the entries that are there."""

from __future__ import annotations

import torch
from torch import Tensor

from .rows import WEAK

MOST_GAPS = 0.1  # of a new row's entries, unless half of all rows have more
GUESS_WEIGHT = 1e-6  # it decides only the directions that no row with a value sees


def completed(values: Tensor, gaps: Tensor, interface: Tensor) -> tuple[Tensor, Tensor]:
    """Return an (a, s, c) block whose `gaps` hold guesses, with each column fitted to the `interface` without them.

    Below the block's rows, the interface has those that damp its weak directions. Otherwise the guesses would fill a
    direction that only failed rows see, and it would grow from bond to bond. Also return for each c whether a gap
    there has so high a leverage that its value is still little but a guess.
    """
    s, c = gaps.any(0).nonzero().unbind(1)
    missing, columns, (rows, damping) = gaps[:, s, c].T, values[:, s, c].T, interface.tensor_split([len(values)])
    weights = torch.where(missing, GUESS_WEIGHT, 1.0).to(values.dtype)[:, :, None]
    solver = rows @ torch.linalg.pinv(torch.cat([rows * weights, damping.expand(len(s), -1, -1)], 1))
    fitted = (solver[:, :, : len(rows)] @ (columns[:, :, None] * weights))[:, :, 0]
    doubtful = ((solver.abs().square().sum(2) > WEAK**2) & missing).any(1)
    values = values.clone()
    values[:, s, c] = torch.where(missing, fitted, columns).T
    return values, torch.zeros_like(gaps[0, 0]).index_fill_(0, c[doubtful], True)


def spare_rows(gaps: Tensor) -> int:
    """What the first axis of an (a, s, c) block needs beyond its rank, in either direction of a sweep."""
    counts = gaps.sum(0)
    lost = gaps.all(2).any(1).sum()  # as columns, these rows are of no use
    return int(torch.maximum((counts * (counts < len(gaps))).max(), lost)) + 1 if gaps.any() else 0


def mostly_working(gaps: Tensor) -> Tensor:
    """The (a, s) rows of a block that may become pivots. Volume alone would crowd them where the function fails."""
    shares = gaps.double().mean(2)
    return shares <= shares.median().clamp_min(MOST_GAPS)
