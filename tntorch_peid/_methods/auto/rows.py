"""The nested indices on one side of a bond, and the choice of new ones."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

WEAK = 100.0  # the leverage above which the held rows hardly see a direction, and a solve would amplify errors tenfold
RIDGE = 1e-8  # makes the leverage of an unseen direction finite, and far above WEAK


@dataclass(frozen=True)
class Rows:
    """Prefixes that each extend a row of the bond before; or, as columns, suffixes that extend one of the next.

    A row keeps the highest `leverage_scale` it ever had. A pivot that was picked for lying in a corner
    would otherwise stand for many rows in a basis that cannot describe it, and spoil the fit.
    """

    index: Tensor  # (count, modes)
    parents: Tensor
    newest: Tensor  # the index that each adds to its parent
    leverage_scale: Tensor
    are_columns: bool

    @classmethod
    def none(cls, modes: int, device: torch.device, are_columns: bool) -> Rows:
        """No rows yet; over no modes, the one empty index."""
        index = torch.zeros(int(not modes), modes, dtype=torch.long, device=device)
        return cls(index, index.sum(1), index.sum(1), index.sum(1).double() + 1, are_columns)

    def __len__(self) -> int:
        return self.index.shape[0]

    def matching(self, point: Tensor) -> Tensor:
        """For each row, whether the (d,) `point` has it."""
        modes = self.index.shape[1]
        return (self.index == (point[len(point) - modes :] if self.are_columns else point[:modes])).all(1)

    def weighed(self, leverage_scale: Tensor, anew: bool = False) -> Rows:
        return replace(
            self, leverage_scale=leverage_scale if anew else torch.maximum(self.leverage_scale, leverage_scale)
        )

    def joined(self, before: Rows, parents: Tensor, newest: Tensor, leverage_scale: Tensor) -> Rows:
        parts = [before.index[parents], newest[:, None]]
        index = torch.cat(parts[::-1] if self.are_columns else parts, 1)
        old = self.index, self.parents, self.newest, self.leverage_scale
        index, parents, newest, leverage_scale = map(
            torch.cat, zip(old, (index, parents, newest, leverage_scale), strict=True)
        )
        return Rows(index, parents, newest, leverage_scale, self.are_columns)


def rectangular_maxvol(held: Tensor, pool: Tensor, free: Tensor, count: int, most: int) -> list[int]:
    """The `free` rows of `pool` that most raise the volume of `held`: `count`, and up to `most` while one is weak."""
    gram = held.mH @ held
    gram.diagonal().add_(RIDGE * (1 + len(held)))
    factor = torch.linalg.cholesky_ex(gram, upper=True).L
    whitened = torch.linalg.solve_triangular(factor, pool, upper=True, left=False).contiguous()
    whitened.mul_(free[:, None])
    picks: list[int] = []
    while len(picks) < most:
        length, where = torch.linalg.vector_norm(whitened, dim=1).max(0)
        leverage, pick = float(length) ** 2, int(where)
        if not leverage > (WEAK if len(picks) >= count else RIDGE**2):
            break
        picks.append(pick)
        row = whitened[pick].clone()
        whitened[pick] = 0
        whitened.addr_(whitened @ row.conj(), row, alpha=(1 / math.sqrt(1 + leverage) - 1) / leverage)
    return picks
