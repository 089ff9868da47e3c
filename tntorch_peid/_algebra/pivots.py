"""Nested index sets for the bonds of a train."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .indices import distinct, empty_prefix, extended
from .linalg import apply_left, strong_rows, unit
from .train import Train, feasible_ranks, left_orthogonal, ranks_of, reverse, right_orthogonal, shape_of


class IndexSets(NamedTuple):
    """For each bond k, prefixes of k + 1 modes and suffixes of the others."""

    left: list[Tensor]
    right: list[Tensor]


def mirrored(sets: Sequence[Tensor]) -> list[Tensor]:
    """The sets of one side as those of the other side of the reversed tensor."""
    return [rows.flip(1) for rows in sets[::-1]]


def closed(left: Sequence[Tensor]) -> list[Tensor]:
    """Left sets made nested, by giving each the prefixes that the next one needs."""
    sets = list(left)
    for k in range(len(sets) - 2, -1, -1):
        sets[k] = distinct(torch.cat([sets[k], sets[k + 1][:, :-1]]))
    return sets


def pivots_of(train: Train) -> IndexSets:
    ranks = feasible_ranks(ranks_of(train), shape_of(train))
    return IndexSets(strong_prefixes(train, ranks), mirrored(strong_prefixes(reverse(train), ranks[::-1])))


def strong_prefixes(train: Train, ranks: Sequence[int]) -> list[Tensor]:
    """`ranks` nested left indices, at which the train's orthonormal left factors are well conditioned."""
    # A basis narrower than the ranks, as in a padded train, cannot hold enough orthonormal columns.
    if any(core.data.shape[1] * len(core.data) < core.rank for core in train):
        train = [core.projected(None) for core in train]
    if ranks_of(train) != list(ranks):
        train = right_orthogonal(train)
    sets, interface = [empty_prefix(train[0].data.device)], train[0].data.new_ones(1, 1)
    for core in left_orthogonal(train)[:-1]:
        # Where there are many rows to choose from, those at the basis's own strong indices are enough.
        index = torch.arange(core.size, device=interface.device)
        if core.basis is not None and len(interface) > 1:
            index = strong_rows(core.basis)
        pool = core.holding(apply_left(interface, core.data)).slices(index).flatten(0, 1)
        picks = strong_rows(pool)
        sets.append(extended(sets[-1], picks // len(index), index[picks % len(index)]))
        interface = unit(pool[picks])
    return sets[1:]
