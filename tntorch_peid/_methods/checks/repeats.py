"""Probes for tensors whose rows mostly repeat each other, as those of a function of a sum do.

A train is right wherever its row or its column repeats one that is held. So random probes nearly all test nothing,
and an error hides between a few rare rows and columns. Those either look new in the train, or differ from the held
ones only in where a jump or a kink lies.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..._algebra.canonical import Canonical, prominence
from ..._algebra.indices import extended
from ..._algebra.linalg import apply_left, cutoff, norm
from ..._algebra.sampling import Sampler
from ..._algebra.train import Core
from ..target import SURPRISE

FEW = 0.25  # the share of a window's entries that is new, or bent, below which random probes seldom meet them
LONG = 2  # times a bond's rows; most indices of a longer mode give new rows, and comparing them all would be dear
RARE_ROWS = 4  # times a bond's rows, whose bends are looked at
BENDS = 4  # times the random probes of a window; only one bend in some hundreds shows that it is misplaced


@dataclass(frozen=True)
class Side:
    """The rows, or the mirrored columns, of one block, and the train's orthonormal frame at them."""

    index: Tensor
    frame: Tensor


class _Children:
    """Every row of `parents`, extended by every index of `core`. `bond` leads to the other side's frame."""

    def __init__(self, parents: Side, core: Core, held: Side, bond: Tensor, level: float) -> None:
        self._parents, self._size, self._bond = parents.index, core.size, bond
        self.frame = apply_left(parents.frame, core.slices()).flatten(0, 1)
        own, known = self.frame @ bond, held.frame @ bond
        cosines = (own @ known.mH).abs() / norm(own, 1)[:, None] / norm(known, 1)
        self.new = (1 - cosines.nan_to_num_().amax(1).square() > max(level**2, cutoff(steps=len(bond)))).nonzero()[:, 0]
        self.untested = len(own) - len(known)

    def index(self, which: Tensor) -> Tensor:
        return extended(self._parents, which // self._size, which % self._size)

    def bends(self, other: _Children, least: float, count: int, sampler: Sampler) -> tuple[Tensor, Tensor]:
        """Up to `count` rare pairs of children at which the train bends along this mode, if it seldom does."""
        standing = prominence(self.frame)
        rare = _by_lot(standing, RARE_ROWS * len(self._bond), sampler)
        place = rare % self._size
        second = self.frame[rare - (place > 0).long()] + self.frame[rare + (place < self._size - 1).long()]
        bent = ((second - 2 * self.frame[rare]) @ self._bond @ other.frame.T).abs() > least
        own, theirs = (bent & (bent.sum() < FEW * bent.numel())).nonzero().T
        chosen = _by_lot(standing[rare[own]] * prominence(other.frame)[theirs], count, sampler)
        return rare[own[chosen]], theirs[chosen]


def _by_lot(odds: Tensor, count: int, sampler: Sampler) -> Tensor:
    """Up to `count` distinct places in `odds`, mostly those of the largest."""
    return (odds * sampler.fractions(len(odds))).topk(min(count, len(odds))).indices


def among_repeats(
    form: Canonical,
    rows: Sequence[Side],
    columns: Sequence[Side],
    counts: Sequence[int],
    level: float,
    sampler: Sampler,
) -> list[Tensor]:
    """Points at each bond where few rows and columns differ by `level` from all that are held.

    `counts` are the random probes that the bonds get.
    """
    points = []
    for k, (bond, count) in enumerate(zip(form.bonds, counts, strict=True)):
        if len(columns[k].index) == len(columns[k + 1].index) * form.left[k + 1].size:
            continue  # every column is held
        if form.left[k].size > LONG * len(rows[k + 1].index) or form.left[k + 1].size > LONG * len(columns[k].index):
            continue
        heads = _Children(rows[k], form.left[k], rows[k + 1], bond, level)
        tails = _Children(columns[k + 1], form.mirrored_right[-2 - k], columns[k], bond.T, level)
        new = len(heads.new) * len(tails.new)
        if new >= FEW * heads.untested * tails.untested:
            continue
        bends = SURPRISE * level * form.size, BENDS * count, sampler
        pairs = [heads.bends(tails, *bends), tails.bends(heads, *bends)[::-1]]
        if new:
            drawn = sampler.uniform([len(heads.new), len(tails.new)], count)
            pairs.append((heads.new[drawn[:, 0]], tails.new[drawn[:, 1]]))
        points += [torch.cat([heads.index(head), tails.index(tail).flip(1)], 1) for head, tail in pairs]
    return points
