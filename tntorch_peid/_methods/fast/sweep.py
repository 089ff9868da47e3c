"""One sweep of PEID-Seq over whole modes, with weighted least squares."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..._algebra.linalg import TINY, apply_left, shares
from ..._algebra.train import Core, Train
from ..._source.patch import Selection
from ..search.scene import Sets
from .ranks import Bond, Rule
from .sets import Chooser, Side

FACTORISED = 3  # arrays of a block's size that are alive at once: it, its fit and the candidate rows
TRAINS = 10  # that a run holds: the last and the best sweep's, their orthogonal forms and their roundings


@dataclass(frozen=True)
class Swept:
    """The lists are in the sweep's own order, and so is the first and last axis of each array."""

    chooser: Chooser
    train: Train  # of the groups, left-orthogonal
    sides: list[Side]  # before each core
    columns: list[Side]  # after each core
    bonds: list[Bond]
    blocks: list[Tensor]
    coefficients: list[Tensor]  # of each block's columns, in the basis after its core

    @property
    def tail(self) -> float:
        """The largest of the full bonds', or 0 if every bond had columns to spare."""
        return max(bond.tail for bond in self.bonds)

    @property
    def most_columns(self) -> int:
        return max(block.shape[2] for block in self.blocks)

    def misfits(self, least: float) -> tuple[Tensor, Tensor]:
        """The point of each block that its own core fits worst, if by more than `least` after weighting; its value."""
        blocks, backward = self.chooser.blocks, self.chooser.backward
        points, values = [blocks.root.indices.new_zeros(0, len(blocks.fusion.modes))], [self.blocks[0].new_zeros(0)]
        for k, (side, other, block) in enumerate(zip(self.sides, self.columns, self.blocks, strict=True)):
            basis = apply_left(side.chosen.interface, self.train[k].data).flatten(0, 1)
            misfit = torch.addmm(block.flatten(0, 1), basis, self.coefficients[k], alpha=-1).abs().view(block.shape)
            if float(misfit.mul_(torch.outer(side.chosen.weights, other.chosen.weights).unsqueeze(1)).max()) > least:
                misfit, block = (x.permute(2, 1, 0) if backward else x for x in (misfit, block))
                left, right = (other.rows, side.rows) if backward else (side.rows, other.rows)
                where = misfit.flatten().argmax(0, keepdim=True)
                points.append(Selection(blocks.patch(left, self.chooser.group(k), right), where).indices())
                values.append(block.flatten()[where])
        return torch.cat(points), torch.cat(values)

    def sets(self, scale: float) -> Sets:
        """For a search of this `scale`. Inside a group, the rows are the beginnings of those after it."""
        blocks, rows, columns, counts = self.chooser.blocks, [], [], []
        ours, theirs = ([_by_leverage(side) for side in sides] for sides in (self.sides, self.columns))
        before, after = (theirs[::-1], ours[::-1]) if self.chooser.backward else (ours, theirs)
        modes, share = blocks.fusion.modes, scale / sum(block.numel() for block in self.blocks)
        anywhere = self.chooser.sampler.uniform(modes, 1)
        last, first = before[-1], after[0]  # no set lies beyond these, so a random point completes them
        longer = [*before[1:], torch.cat([last, anywhere[:, last.shape[1] :].expand(len(last), -1)], 1)]
        wider = [torch.cat([anywhere[:, : -first.shape[1]].expand(len(first), -1), first], 1), *after[:-1]]
        for g, group in enumerate(blocks.fusion.groups):
            rows += [before[g], *(longer[g][:, :k] for k in group[1:])]
            columns += [*(wider[g][:, k - group.start :] for k in group[1:]), after[g]]
            counts += [int(share * len(before[g]) * blocks.fusion.shape[g] * len(after[g]) / len(group))] * len(group)
        return Sets(rows, columns, counts, max(float(block.abs().max()) for block in self.blocks))


def _by_leverage(side: Side) -> Tensor:
    return side.rows.indices.index_select(0, side.chosen.weights.argsort(stable=True))


def sweep(chooser: Chooser, columns: Sequence[Side], rule: Rule, blind: bool = False) -> Swept:
    """`columns` are the sides of a sweep in the other direction.

    Those of a `blind` sweep were drawn without a train of the function, and may differ in size by any factor. So each
    is scaled to the same size.
    """
    swept, held = Swept(chooser, [], [chooser.first()], list(reversed(columns)), [], [], []), 0
    for k, other in enumerate(swept.columns):
        side, g = swept.sides[-1], chooser.group(k)
        (count, rank), size = side.chosen.interface.shape, chooser.blocks.fusion.shape[g]
        entries = count * size * other.chosen.interface.shape[0]
        held += 2 * entries + TRAINS * entries * rank // count + 3 * side.rows.indices.numel()
        chooser.blocks.source.memory.require("Raise eps, or lower the ranks", values=held, entries=FACTORISED * entries)
        if chooser.backward:
            block = chooser.blocks.values(other.rows, g, side.rows).permute(2, 1, 0).contiguous()
        else:
            block = chooser.blocks.values(side.rows, g, other.rows)
        swept.blocks.append(block)
        fitted = apply_left(side.chosen.solver(), block)
        if k + 1 == len(columns):
            swept.train.append(Core(fitted / math.sqrt(size)))
            swept.coefficients.append(fitted.new_full((1, 1), math.sqrt(size)))
            break
        matrix = fitted.flatten(0, 1)
        weights = matrix.abs().amax(0).clamp_min_(TINY).reciprocal_() if blind else other.chosen.weights
        matrix.mul_(weights)
        triangle = torch.linalg.qr(matrix, mode="r").R if matrix.shape[0] > matrix.shape[1] else matrix
        _, singular, directions = torch.linalg.svd(triangle, full_matrices=False)
        swept.bonds.append(bond := rule.bond(k, shares(singular), *matrix.shape))
        singular, directions = singular[: bond.rank], directions[: bond.rank]
        if float(singular[0]) > TINY:
            # U = A V / s takes half the time of forming Q. It is orthonormal to rounding error over s_last / s_first.
            basis = matrix @ (directions.mH / singular)
        else:
            basis = torch.eye(len(matrix), bond.rank, dtype=matrix.dtype, device=matrix.device)
        swept.train.append(Core(basis.view(rank, size, -1)))
        swept.coefficients.append(directions * (singular.unsqueeze(1) / weights))
        swept.sides.append(chooser.following(side, k, swept.train[-1].data, bond.rows))
    return swept
