"""Points next to given ones, in the coordinates that the modes may stand for."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from ..._algebra.sampling import Sampler
from ..._algebra.train import DIGIT, Train, entries, shape_of
from ..pace import LEAST_CHECK
from .scene import Scene

MOST_VARIABLES = 3  # whose digits may alternate in the modes


def carried(
    points: Tensor, shape: Sequence[int], mode: Tensor | int, sign: Tensor | int, stride: Tensor | int
) -> Tensor:
    """Add `sign`, 1 or -1, to each of the (P, d) points at `mode`. A digit carries into the one `stride` modes before.

    The other arguments are numbers or (P, 1). A step off the grid leaves the point where it is.
    """
    last, modes = points.new_tensor(shape) - 1, torch.arange(len(shape), device=points.device)
    digit = last < DIGIT
    own = (modes == mode) | (digit & digit[mode] & (modes < mode) & ((mode - modes) % stride == 0))
    has_room = own & (points + sign >= 0) & (points + sign <= last)
    receiver = torch.where(has_room, modes, -1).amax(1, keepdim=True)
    wrapped = torch.where(own & (modes > receiver) & (receiver >= 0), last - points, points)
    return wrapped + (modes == receiver) * sign


def stepped(points: Tensor, shape: Sequence[int], sampler: Sampler) -> Tensor:
    """Each point moved by one in a random mode, and half of the time in a second one, which follows a diagonal."""
    for second in (False, True):
        mode, up, stride, taken = sampler.uniform([len(shape), 2, MOST_VARIABLES, 2], len(points)).split(1, 1)
        moved = carried(points, shape, mode, 2 * up - 1, stride + 1)
        points = torch.where(taken > 0, moved, points) if second else moved
    return points


def second_differences(train: Train, points: Tensor, variables: int) -> tuple[Tensor, Tensor]:
    """The (2, axes, P, d) neighbours of the points, and the train's (axes, P) bends |f(x - 1) - 2 f(x) + f(x + 1)|.

    The axes are the long modes, and so many `variables` as the digits spell. At the end of an axis the bend is 0.
    """
    shape = shape_of(train)
    digits = [k for k, size in enumerate(shape) if size <= DIGIT]
    axes = [*(k for k, size in enumerate(shape) if size > DIGIT), *digits[-variables:]]
    beside = torch.stack([carried(points, shape, k, sign, variables) for sign in (-1, 1) for k in axes])
    beside = beside.unflatten(0, (2, -1))
    values = entries(train, beside.flatten(0, 2)).view(beside.shape[:3])
    return beside, (values.sum(0) - 2 * entries(train, points)).abs() * (beside != points).any(3).all(0)


def of_pivots(scene: Scene) -> Tensor:
    """Neighbours of the points at which the train was wrong, since a feature seldom comes alone."""
    chosen = scene.sampler.uniform([len(scene.pivots)], 2 * LEAST_CHECK)[:, 0]
    return stepped(scene.pivots[chosen], scene.shape, scene.sampler)
