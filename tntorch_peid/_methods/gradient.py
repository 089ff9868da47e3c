"""Gradients for a finished train, whichever method made it. See docs/gradients.md.

A change dX of the function moves its best train, to first order, by the projection of dX onto the
trains' tangent space. That projection is linear in d blocks of samples, so the graph holds only
those samples and some matrix products.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import torch
from torch import Tensor

from .._algebra.canonical import Canonical
from .._algebra.indices import empty_prefix, positions
from .._algebra.linalg import apply_left, cutoff, needed, norm, pseudo_inverse
from .._algebra.pivots import mirrored, pivots_of
from .._algebra.rounding import rounded
from .._algebra.train import Core, Train, feasible_ranks, ranks_of, reverse
from .._source.patch import Patch
from .._source.source import VALUE_ROUNDOFFS, Source

DIVISION_STEPS = 100  # a direction that is divided by must stand two digits clear of rounding error


def cores_with_graph(train: Train, source: Source) -> list[Tensor]:
    """The (r, n, r') cores of the same tensor, differentiable in whatever the source's values are."""
    train = rounded(train, ranks_of(train))
    # Dividing by a smaller singular value would amplify rounding errors.
    least = cutoff(VALUE_ROUNDOFFS * source.precision, DIVISION_STEPS)
    ranks = feasible_ranks([needed(values, least) for values in Canonical.of(train).spectra], source.shape)
    leading = [Core(c.data[:a, :, :b], c.basis) for c, a, b in zip(train, [1, *ranks], [*ranks, 1], strict=True)]
    pivots, root = pivots_of(leading), empty_prefix(source.device)
    rows = [root, *pivots.left]
    patches = list(map(Patch.block, rows, source.shape, [*pivots.right, root]))
    blocks = source.sample_anew(patches)
    require_fresh_cache(source, patches, blocks)
    lefts = _inverse_interfaces(train, rows)
    rights = _inverse_interfaces(reverse(train), [root, *mirrored(pivots.right)])[::-1]

    cores = []
    for k, (core, block) in enumerate(zip(train, blocks, strict=True)):
        value, change = core.slices(), (block - block.detach()) @ rights[k].T
        step = torch.nn.functional.pad(apply_left(lefts[k], change), (0, 0, 0, 0, 0, len(value) - len(lefts[k])))
        if k + 1 < len(train):
            # The next core makes this part of the change too.
            shared = lefts[k + 1] @ change[positions(rows[k + 1][:, :-1], rows[k]), rows[k + 1][:, -1]]
            step = step - value[:, :, : len(shared)] @ shared
        cores.append(value + torch.nn.functional.pad(step, (0, core.rank - step.shape[2])))
    return cores


def require_fresh_cache(source: Source, patches: Sequence[Patch], blocks: Sequence[Tensor]) -> None:
    """`blocks` are from `sample_anew`."""
    if source.evaluation.samples is not None and not source.agrees_with_memo(patches, blocks):
        raise ValueError(
            "cache holds other values than the function now returns, as happens when its parameters "
            "have moved. Use a new SampleCache, or a new name, for each set of parameters."
        )


def _inverse_interfaces(train: Train, sets: Sequence[Tensor]) -> list[Tensor]:
    """For each nested set, the inverse of the leading columns of the train's interface at it."""
    interfaces = [train[0].data.new_ones(1, 1)]
    for core, (before, rows) in zip(train, itertools.pairwise(sets), strict=False):
        interfaces.append(core.advance(interfaces[-1][positions(rows[:, :-1], before)], rows[:, -1]))
    inverses = []
    for interface in interfaces:
        square = interface[:, : len(interface)]
        # The columns on one side carry the singular values, which must not pass for ill conditioning.
        scale = norm(square, 0).clamp_min(torch.finfo(square.dtype).tiny)
        inverses.append(pseudo_inverse(square / scale) / scale[:, None])
    return inverses
