"""The change dX of the function, projected with oversampling, and attached to the cores of a finished train.

To first order, dX moves the best train by its orthogonal projection onto the trains' tangent space. One more sweep of
PEID-Seq makes a wider train, whose interfaces give oblique projectors P and Q by least squares. The sum

    Σ_cores P_<k dX Q_>k - Σ_bonds P_≤k dX Q_>k

takes only that sweep's blocks, and lacks only what lies outside both P and Q. Its orthogonal projection is plain
algebra. Both steps are linear in the samples, so the graph holds only those and some matrix products.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

from torch import Tensor

from ..._algebra.canonical import Canonical
from ..._algebra.linalg import apply_left, cutoff, left_singular, needed, norm, pseudo_inverse, rank_within, ratio
from ..._algebra.rounding import truncated
from ..._algebra.tangent import projected, tangent_vector
from ..._algebra.train import Core, Train, feasible_ranks, left_orthogonal, reverse
from ..._source.patch import Patch
from ..._source.source import VALUE_ROUNDOFFS
from ..misfits import on_patches
from ..target import Spectra
from ..task import Task
from .blocks import Side, block_with_graph
from .counts import row_counts

DIVISION_STEPS = 100  # a direction that is divided by must stand two digits clear of rounding error


def cores_with_graph(train: Train, task: Task, spectra: Spectra) -> list[Tensor]:
    """The (r, n, r') cores of the same tensor, differentiable in whatever the source's values are.

    `spectra` are those of the train before it was rounded, or empty if they are not known.
    """
    source = task.source
    own = Canonical.of(left_orthogonal([core.projected(None) for core in train]))
    least = cutoff(VALUE_ROUNDOFFS * source.precision.eps, DIVISION_STEPS)
    ranks = feasible_ranks([needed(values, least) for values in own.spectra], source.grid.shape)
    counts = row_counts(source, ranks, spectra, task.oversampling)

    columns = [Side.first(source)]
    for core, count in zip(truncated(reverse(own.left), ranks[::-1])[0], counts[::-1], strict=False):
        columns.append(columns[-1].following(core.data, count, task.sampler))
    wide, rows, blocks = _sweep(task, own, columns[::-1], ranks, counts, least)
    changes = projected(_oblique_projection(wide, rows, columns, blocks), own, least)
    return [(core.data + change) * math.sqrt(core.size) for core, change in zip(own.left, changes, strict=True)]


def _sweep(
    task: Task, own: Canonical, columns: Sequence[Side], ranks: Sequence[int], counts: Sequence[int], least: float
) -> tuple[Canonical, list[Side], list[Tensor]]:
    """The wider train, the rows before each of its cores, and their blocks."""
    source, train, blocks = task.source, [], []
    rows = [Side.first(source)]
    for k, other in enumerate(columns):
        blocks.append(block := block_with_graph(source, own, rows[k], other, [1, *ranks][k]))
        fitted = apply_left(rows[k].solver, block.detach())
        if k + 1 == len(columns):
            train.append(Core(fitted / math.sqrt(source.grid.shape[k])))
            break
        basis, values = left_singular((fitted * other.chosen.weights).flatten(0, 1))
        # The values that fill gaps are off by the train's error, so weaker directions may be theirs alone.
        weakest = max(least, _misfit(own, block, rows[k], other)) if source.samples.has_failures else least
        # Half of the spare rows buy directions. Smooth functions do better with more, and rough ones with fewer.
        rank = max(ranks[k], min(rank_within(values, weakest), (ranks[k] + counts[k] + 1) // 2))
        train.append(Core(basis[:, :rank].unflatten(0, fitted.shape[:2])))
        rows.append(rows[k].following(train[k].data, counts[k], task.sampler))
    return Canonical.of(train), rows, blocks


def _misfit(train: Canonical, block: Tensor, rows: Side, columns: Side) -> float:
    model = on_patches(train, [Patch.block(rows.index, block.shape[1], columns.index.flip(1))])[0][0]
    return ratio(float(norm(model - block.detach())), float(norm(model)))


def _oblique_projection(
    wide: Canonical, rows: Sequence[Side], mirrored_columns: Sequence[Side], blocks: Sequence[Tensor]
) -> list[Tensor]:
    """The module's sum, for the change of the `blocks`. Its value is zero, and only its derivative counts."""
    sides = [mirrored_columns[0].chosen]
    for columns, core in zip(mirrored_columns[1:], wide.mirrored_right, strict=False):
        sides.append(columns.chosen.moved_to(sides[-1], core.data))
    changes = []
    for k, (block, side, core) in enumerate(zip(blocks, sides[::-1], wide.left, strict=True)):
        # The columns were chosen for the narrower train, so they can hide a direction of this one.
        solver = pseudo_inverse(side.interface * side.weights[:, None]) * side.weights
        sampled = (block - block.detach()) @ solver.T
        change = apply_left(rows[k].solver / math.sqrt(core.size), sampled)
        if k + 1 < len(blocks):
            at_bond = sampled.flatten(0, 1).index_select(0, rows[k + 1].chosen.picks)
            change = change - core.data @ (rows[k + 1].solver @ at_bond)
        changes.append(change)
    return tangent_vector(wide, changes)
