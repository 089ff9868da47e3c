"""TT-ACA: a cross whose nested pivots are added one at a time, where the error is largest."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from ..._algebra.indices import block_sizes, empty_prefix, extended, positions, with_point
from ..._algebra.linalg import norm, pseudo_inverse
from ..._algebra.pivots import IndexSets
from ..._algebra.sampling import Sampler
from ..._algebra.train import Train, ranks_of
from ..._source.patch import Patch
from ..._source.source import Source
from ..checks.estimate import Check
from ..checks.search import climb, large_value
from ..target import Target
from ..task import Outcome, Patience
from . import par
from .sweep import Bonds, Half, Meeting, column_basis

ROOK_STEPS = 5  # most searches settle in two
NOISE = 8  # a pivot within this many roundoffs of the largest value is a rounding error


class _Cross:
    """Nested sets, with core k's block X[rows[k], :, columns[k]]."""

    def __init__(self, source: Source, sampler: Sampler) -> None:
        self.source, self.sampler, d = source, sampler, len(source.shape)
        point = large_value(source, sampler)
        self.rows = [point[None, :k] for k in range(d)]
        self.columns = [point[None, k + 1 :] for k in range(d)]
        self._sample()

    def _sample(self) -> None:
        self.blocks = self.source.sample(list(map(Patch.block, self.rows, self.source.shape, self.columns)))

    @property
    def pivots(self) -> IndexSets:
        return IndexSets(self.rows[1:], self.columns[:-1])

    @property
    def peak(self) -> float:
        return float(torch.stack([block.abs().max() for block in self.blocks]).max())

    def train(self, ranks: list[int]) -> Train:
        """The cross interpolant, which is PEID-Par without oversampling."""
        bonds = Bonds(self.source.shape, self.rows[1:], self.columns[:-1], [], ranks)
        nothing = Half(bonds.reversed(), [empty_prefix(self.source.device)], [])
        return Meeting(par.SWEEP, Half(bonds, self.rows, self.columns[:-1]), nothing).build(
            self.blocks, self.source.floor
        )

    def include(self, point: Tensor) -> None:
        """Put one point into every set, which reaches couplings that no two neighbouring modes show."""
        self.rows, self.columns = with_point(self.rows, self.columns, point)
        self._sample()

    def grow(self, k: int, threshold: float) -> bool:
        """Add a pivot to bond k, if a rook's search over its two modes finds an error above `threshold`."""
        source, (n, m) = self.source, self.source.shape[k : k + 2]
        before, after, held = self.rows[k], self.columns[k + 1], self.rows[k + 1]
        basis = column_basis(self.blocks[k], len(held), source.floor)
        right = pseudo_inverse(basis[positions(held[:, :-1], before), held[:, -1]]) @ self.blocks[k + 1].flatten(1)
        left = basis.flatten(0, 1)

        def prefixes(i: Tensor) -> Tensor:
            return extended(before, i // n, i % n)

        def suffixes(j: Tensor) -> Tensor:
            return torch.cat([j[:, None] // len(after), after[j % len(after)]], 1)

        i, j = self.sampler.uniform([len(left), right.shape[1]], max(len(left), right.shape[1])).T
        errors = source.at(torch.cat([prefixes(i), suffixes(j)], 1)) - (left[i] * right.T[j]).sum(1)
        j = j[errors.abs().argmax(), None]
        for step in range(ROOK_STEPS):
            column = source.sample([Patch.block(before, n, suffixes(j))])[0]
            error, i = (column.flatten(0, 1) - left @ right[:, j]).abs().max(0)
            row = source.sample([Patch.block(prefixes(i), m, after)])[0]
            better = (row.flatten(1) - left[i] @ right).abs().argmax(1)
            if step + 1 == ROOK_STEPS or better == j:
                break
            j = better
        known = positions(prefixes(i), held) >= 0 or positions(suffixes(j), self.columns[k]) >= 0
        if error <= threshold or known:
            return False
        self.rows[k + 1], self.columns[k] = torch.cat([held, prefixes(i)]), torch.cat([self.columns[k], suffixes(j)])
        self.blocks[k], self.blocks[k + 1] = (
            torch.cat([self.blocks[k], column], 2),
            torch.cat([self.blocks[k + 1], row]),
        )
        return True


def cross(source: Source, sampler: Sampler, target: Target) -> tuple[Outcome, IndexSets]:
    """Sweep over the bonds until each is at its rank or shows no error, and fresh points agree."""
    state, eps = _Cross(source, sampler), target.eps or 0.0
    size = float(norm(source.at(sampler.uniform(source.shape, 100)))) / 10
    order, spare = list(range(len(target.ranks))), [0] * len(target.ranks)
    patience, looked_at = Patience(), 8
    while True:
        source.require_room(sum(map(Tensor.numel, state.blocks)), "Raise eps, or lower the ranks")
        threshold = max(eps * size, NOISE * source.precision * state.peak)
        room = [k for k in order if len(state.rows[k + 1]) < target.ranks[k] + spare[k]]
        grew = any([state.grow(k, threshold) for k in room])
        order.reverse()
        most = max(map(len, state.rows))
        if grew and (target.eps is None or most < 1.5 * looked_at):
            continue
        train, looked_at = state.train(target.ranks), most
        check = Check(source, sampler, [train])
        error, ranks = check.errors(train)[0], ranks_of(train)
        stalled = patience.exhausted(error, ranks)
        if grew and not stalled:
            continue
        full = [rank >= cap for rank, cap in zip(ranks, target.ranks, strict=True)]
        exact = error <= source.rounding_error()
        if (
            error <= eps
            or exact
            or stalled
            or (all(full) if target.eps is None else target.capped(ranks, source.shape))
        ):
            reason = target.verdict(error, ranks, source.shape, "precision" if exact else "stalled")
            return Outcome(train, error, 1.0, reason), state.pivots
        state.include(climb(source, train, check.worst_point(train)).point)
        # A pivot that a bond did not need must not use up its rank.
        ranks = ranks_of(state.train(target.ranks))
        spare = [
            len(rows) - rank if rank < cap else 0
            for rows, rank, cap in zip(state.rows[1:], ranks, target.ranks, strict=True)
        ]
        size /= 2


def start_for(
    method: str, source: Source, sampler: Sampler, target: Target, oversampling: Sequence[int] | None
) -> tuple[Train, IndexSets | None]:
    """A start from nothing. The default method finds its own ranks; the paper's need pivots."""
    if oversampling is not None:
        source.require_room(block_sizes(source.shape, [p + 1 for p in oversampling], source.shape))
    if method == "auto":
        return _Cross(source, sampler).train([1] * len(target.ranks)), None
    outcome, pivots = cross(source, sampler, target)
    return outcome.train, pivots
