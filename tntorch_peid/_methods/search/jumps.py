"""Probes for a jump or a kink that a train on the digits of a coordinate has put in the wrong place.

The error then lies between the true place and the train's, in an interval too short for random points.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ..._algebra.canonical import Canonical
from ..._algebra.indices import crossed, every_index, extended
from ..._algebra.linalg import apply_left, norm
from ..._algebra.rounding import rounded
from ..._algebra.sampling import Sampler
from ..._algebra.train import DIGIT, Train, ranks_of, shape_of
from ..._source.patch import Patch
from .scene import Scene

OWN, LOST = 0.75, 0.15  # of a direction: a row with a jump holds all of one, and a smooth row's halves inherit theirs
INSIDE = 128  # points of an interval; the held columns place a jump to about a hundredth of it


def _on_digits(scene: Scene, probe: Callable[[Canonical], Tensor]) -> Tensor:
    """The points of `probe` for the train's digits, with each long mode held at a typical index."""
    if max(scene.shape) <= DIGIT:
        return probe(scene.train)
    typical, train = scene.sampler.by_magnitude(scene.train.normalised, 1), []
    carry = scene.train.left[0].data.new_ones(1, 1)
    for core, index in zip(scene.train.left, typical.T, strict=True):
        if core.size > DIGIT:
            carry = carry @ core.slices(index)[:, 0]
        else:
            train.append(core.holding(apply_left(carry, core.data)))
            carry = torch.eye(core.rank, dtype=carry.dtype, device=carry.device)
    train[-1] = train[-1].holding(train[-1].data @ carry)
    digits = probe(Canonical.of(rounded(train, ranks_of(train), scene.ordinary / len(train))))
    points = typical.repeat(len(digits), 1)
    points[:, [k for k, size in enumerate(scene.shape) if size <= DIGIT]] = digits
    return points


def largest_steps(scene: Scene) -> Tensor:
    """`at_jumps`, whichever end has the coarsest digits."""
    return _on_digits(scene, lambda train: torch.cat([at_jumps(train.left), at_jumps(train.mirrored_right).flip(1)]))


def dropped_jumps(scene: Scene) -> Tensor:
    """`where_features_end`, whichever end has the coarsest digits."""

    def probe(train: Canonical) -> Tensor:
        points, mirrored = (where_features_end(t, scene.sampler) for t in (train.left, train.mirrored_right))
        return torch.cat([scene.pivots.new_zeros(0, len(train.left)), *points, *(part.flip(1) for part in mirrored)])

    return _on_digits(scene, probe)


def cell_ends(scene: Scene) -> Tensor:
    """The first and the last point of each of the coarsest intervals of digits, up to INSIDE points.

    A jump beside such an end costs a train no rank if it is moved there, and then no row stands out.
    """

    def probe(train: Canonical) -> Tensor:
        k, shape, device = 0, shape_of(train.left), scene.source.grid.device
        while k + 1 < len(shape) and 2 * math.prod(shape[: k + 1]) <= INSIDE:
            k += 1
        top = torch.tensor(shape[k:], device=device) - 1
        return crossed(every_index(shape[:k], device), torch.stack([top * 0, top]))

    return _on_digits(scene, probe)


def where_features_end(train: Train, sampler: Sampler) -> list[Tensor]:
    """Points in each interval of digits that has a direction of the left-orthogonal train to itself, but no part of it.

    The interval holds a jump or a kink, which the train no longer follows: it takes it for another one, or for none.
    """
    shape, points = shape_of(train), []
    last = torch.tensor(shape, device=sampler.device) - 1
    rows, interface = last.new_zeros(1, 0), train[0].data.new_ones(1, 1)
    for k, core in enumerate(train):
        if not len(rows):
            break
        children = apply_left(interface, core.slices()) / math.sqrt(core.size)
        shares = torch.linalg.vector_norm(children, dim=2).square()
        if len(ended := rows[shares.amax(1) < LOST]):
            ends = crossed(every_index(shape[k : k + 1], last.device), torch.stack([last[k + 1 :] * 0, last[k + 1 :]]))
            points.append(crossed(ended, torch.cat([sampler.stratified(shape[k:], INSIDE), ends])))
        rows, interface = extended(rows, *(shares > OWN).nonzero().T), children[shares > OWN]
    return points


def at_jumps(train: Train) -> Tensor:
    """Both sides of the train's largest steps from one point to the next. All its modes are digits."""
    # Twice the rank, since jumps that the train takes for the same one share a direction.
    cores, count = [core.slices() for core in train], 2 * max(ranks_of(train))
    last = torch.tensor(shape_of(train), device=cores[0].device) - 1
    rows, interface, sizes, sides = last.new_zeros(1, 0), cores[0].new_ones(1, 1), [], []
    for k, (core, (between, within)) in enumerate(zip(cores, _steps(cores), strict=True)):
        size, tail = core.shape[1], last[k + 1 :]
        sizes.append((interface @ between).abs().flatten())
        before = Patch.block(rows, torch.arange(size - 1, device=last.device), tail[None]).indices()
        after = before.clone()
        after[:, k], after[:, k + 1 :] = before[:, k] + 1, 0
        sides.append(torch.stack([before, after], 1))
        children = apply_left(interface, core).flatten(0, 1)
        roughest = norm(children @ within, 1).topk(min(count, len(children))).indices
        rows, interface = extended(rows, roughest // size, roughest % size), children[roughest]
    steps = torch.cat(sizes)
    return torch.cat(sides)[steps.topk(min(count, len(steps))).indices].flatten(0, 1)


def _steps(cores: Sequence[Tensor]) -> list[tuple[Tensor, Tensor]]:
    """For each core, two maps of an interface: from the row before it to the steps between that row's children,
    and from a child to a vector with the norm of all steps inside it.
    """
    first = final = cores[0].new_ones(1)
    within, found = cores[0].new_zeros(1, 1), []
    for core in cores[::-1]:
        firsts, finals = core @ first, core @ final
        between = firsts[:, 1:] - finals[:, :-1]
        found.append((between, within))
        within = torch.linalg.qr(torch.cat([between, (core @ within).flatten(1)], 1).mH, mode="r").R.mH
        first, final = firsts[:, 0], finals[:, -1]
    return found[::-1]
