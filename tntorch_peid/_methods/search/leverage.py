"""Leverage sampling: probes in and beside the smallest features that a train knows.

A train of exact low rank that lacks a direction lacks the rarest, and the rarest lies next to the next rarest: in the
corner of a half space, or at the bottom of a stepped pit. A check draws there too seldom, since it goes by weight.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._algebra.canonical import Canonical, interfaces_at
from ..._algebra.indices import distinct
from ..._algebra.sampling import Sampler
from ..._algebra.train import (
    Train,
    add,
    feasible_ranks,
    from_cores,
    highest_rank,
    left_orthogonal,
    reverse,
    root_mean_square,
    scaled,
    shape_of,
)
from ..target import UNLIMITED
from .neighbours import stepped
from .scene import Scene

DRAWS = 2  # for each direction of each bond of the inputs
PILOT = 600  # draws that show whether there is a rare feature; each direction gets its share of them
RARE_SHARE, MOST_RARE = 0.15, 4096  # of the samples, and in all; more points show little more
RAREST = 5  # one in so many of the pilot's draws has its direction drawn again
RARE = 100  # a check meets a feature that is less rare


def directions(scene: Scene) -> Tensor:
    """Draws that test every singular direction of every bond as often, however few entries it has, or however faint.

    With `tensors=`, a function can be unusual only where its arguments are. So their directions take the place of the
    train's, until there has been a miss.
    """
    count, points = scene.brief, []
    if scene.inputs:
        joint = _joint([from_cores(cores, cores[0].dtype) for cores in scene.inputs])
        wanted = DRAWS * len(joint.bonds) * highest_rank(joint.left)
        points.append(by_directions(joint, max(count, wanted), scene.sampler))
    if not scene.is_exact and (scene.is_wary or not scene.inputs):
        points.append(by_directions(scene.train, count, scene.sampler))
    return torch.cat(points)


def _joint(trains: Sequence[Train]) -> Canonical:
    """A train with the directions of all these. An unrounded sum has them even where its terms cancel."""
    if len(trains) > 1:
        trains = [scaled(train, 1 / (root_mean_square(train) or 1)) for train in trains]
    return Canonical.of(left_orthogonal(functools.reduce(add, trains)))


def by_directions(canonical: Canonical, count: int, sampler: Sampler) -> Tensor:
    """About `count` points, in equal shares for the bonds and for each bond's singular directions."""
    return _levelled_draws(canonical, _evenly(canonical, range(len(canonical.bonds)), count, sampler), sampler).points


def rare_features(scene: Scene) -> Tensor:
    """As many of `at_rarities` as the samples so far justify."""
    samples = scene.source.samples.count if scene.is_wary else scene.scale
    count = max(PILOT, min(MOST_RARE, int(RARE_SHARE * samples)), min(2 * MOST_RARE, scene.further))
    return scene.source.samples.first_unused(at_rarities(scene.train, count, scene.sampler), count)


def at_rarities(canonical: Canonical, count: int, sampler: Sampler) -> Tensor:
    """The middles of the rarest points, then up to `count` of them with their neighbours, rarest first.

    They come from the bonds that have room for more rank.
    """
    shape = shape_of(canonical.left)
    room = feasible_ranks([UNLIMITED] * len(canonical.bonds), shape)
    bonds = [k for k, values in enumerate(canonical.spectra) if len(values) < room[k]]
    if not bonds:
        return sampler.uniform(shape, 0)
    pilot = _evenly(canonical, bonds, PILOT, sampler)
    points, rarity = _with_rarity(canonical, pilot, sampler)
    if (few := min(int((rarity > RARE).sum()), len(rarity) // RAREST)) > 0:
        again = rarity.topk(few).indices.repeat(math.ceil(count / few))[:count]
        times = again.bincount(minlength=len(rarity)).split([len(own) for own in pilot.values()])
        chosen = {k: own.repeat_interleave(n) for (k, own), n in zip(pilot.items(), times, strict=True) if n.any()}
        points, rarity = map(torch.cat, zip((points, rarity), _with_rarity(canonical, chosen, sampler), strict=True))
    rarity, order = rarity.sort(descending=True, stable=True)
    points = points[order]
    rare = distinct(points[rarity > RARE])[:count]
    # The error is more often beside a feature than in it.
    beside = torch.stack([rare, stepped(rare, shape, sampler), stepped(rare, shape, sampler)], 1).flatten(0, 1)
    return torch.cat([_middles(points), beside])


def _middles(points: Tensor) -> Tensor:
    """The means of the first 2, 4, 8, ... `points`. Where features are nested, the unknown one is in the middle."""
    counts = 2 ** torch.arange(1, len(points).bit_length(), device=points.device)
    return (points.cumsum(0)[counts - 1] + counts[:, None] // 2) // counts[:, None]


class _Draws(NamedTuple):
    points: Tensor
    lefts: list[Tensor]  # for each bond, the interface at the rows of its points
    columns: list[Tensor]


def _evenly(canonical: Canonical, bonds: Sequence[int], count: int, sampler: Sampler) -> dict[int, Tensor]:
    """For each of the `bonds` its share of `count` singular directions, at even steps from a random one."""
    each = math.ceil(count / len(bonds))
    marks = (sampler.fractions(len(bonds), 1) + torch.arange(each, device=sampler.device)) / each
    ranks = marks.new_tensor([[min(canonical.bonds[k].shape)] for k in bonds])
    return dict(zip(bonds, (marks * ranks).minimum(ranks - 1).long().unbind(), strict=True))


def _levelled_draws(canonical: Canonical, chosen: Mapping[int, Tensor], sampler: Sampler) -> _Draws:
    """Draws from the square of the train with all singular values of a bond set to 1, one for each direction `chosen`.

    Every direction can then be drawn as often, however few entries it has.
    """
    factors = [canonical.directions[k] for k in chosen]
    starts = {len(canonical.bonds) - k: u.T[own] for (k, own), (u, _) in zip(chosen.items(), factors, strict=True)}
    rows = [index.flip(1) for index in sampler.endings(reverse(canonical.left), starts)]
    lefts = interfaces_at(canonical.left, rows)
    states = {k + 1: left @ (u @ vh) for k, left, (u, vh) in zip(chosen, lefts, factors, strict=True)}
    columns = sampler.endings(canonical.right, states)
    return _Draws(torch.cat([torch.cat(pair, 1) for pair in zip(rows, columns, strict=True)]), lefts, columns)


def _with_rarity(canonical: Canonical, chosen: Mapping[int, Tensor], sampler: Sampler) -> tuple[Tensor, Tensor]:
    """`_levelled_draws`, and each point's rarity: the square that it was drawn by, over the density of a check."""
    points, lefts, columns = _levelled_draws(canonical, chosen, sampler)
    rights, rarity = interfaces_at(canonical.mirrored_right, [index.flip(1) for index in columns]), []
    for k, left, right in zip(chosen, lefts, rights, strict=True):
        bonds = torch.stack([torch.mm(*canonical.directions[k]), canonical.bonds[k] / canonical.size])
        levelled, plain = (left @ bonds * right).sum(2).abs().square()
        rarity.append(levelled / (1 + plain))
    return points, torch.cat(rarity)
