"""Choosing and weighting the rows at which an orthonormal basis is sampled."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..._algebra.linalg import norm, strong_rows
from ..._algebra.sampling import Sampler

FIRST_CHILD = 4.0  # added to its log-odds
WEAK = 0.1  # a direction that the held rows show less than this, relative to the mean, gets a row of its own


def prominence(frame: Tensor) -> Tensor:
    """sqrt(density) of each row under an even mix of leverage and uniform sampling. A row's weight is its inverse."""
    leverage = norm(frame, 1) / math.sqrt(frame.shape[1])
    return torch.hypot(leverage, torch.ones_like(leverage)) * math.sqrt(0.5)


def more_rows(held: Tensor, pool: Tensor, odds: Tensor, count: int, sampler: Sampler) -> Tensor:
    """Rows of `pool` to join the rows `held` of the same basis, both weighted.

    First a strong row for each direction that `held` hardly sees, then draws in proportion to the
    square of `odds`, up to `count` in all. `odds` is (parents, children), and zero for rows that are taken.
    Each parent gets one child before any gets two: otherwise, over many modes, all rows descend from one.
    """
    free = odds.flatten() > 0
    if len(held):
        strengths, directions = torch.linalg.eigh(held.mH @ held)
        weak = int((strengths <= WEAK * len(held) / 2).sum())
        pool = pool @ directions[:, :weak] * free[:, None]
    count = min(max(count, pool.shape[1]), int(free.sum()))
    # The largest of log-odds plus Gumbel noise are a draw without replacement.
    keys = 2 * odds.log() - (-sampler.fractions(*odds.shape).clamp_min(1e-30).log()).log()
    if pool.shape[1]:
        keys.view(-1)[strong_rows(pool)] = math.inf
    keys += FIRST_CHILD * ((keys == keys.amax(1, keepdim=True)) & (odds > 0).all(1, keepdim=True))
    return keys.flatten().masked_fill(~free, -math.inf).topk(count).indices
