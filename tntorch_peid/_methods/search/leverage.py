"""Leverage sampling: probes in and beside the smallest features that a train knows.

A train of exact low rank that lacks a direction lacks the rarest, and the rarest lies next to the next rarest: in the
corner of a half space, or at the bottom of a stepped pit. A check draws there too seldom, since it goes by weight.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._algebra.canonical import Canonical, interfaces_at
from ..._algebra.indices import distinct
from ..._algebra.sampling import Sampler
from ..._algebra.train import entries, feasible_ranks, reverse, shape_of
from ..pace import CHECK_SHARE, LEAST_CHECK
from ..target import UNLIMITED
from .neighbours import MOST_VARIABLES, carried, stepped
from .scene import Scene

PILOT = 600  # draws that show whether there is a rare feature; each direction gets its share of them
RARE_SHARE, MOST_RARE = 0.15, 4096  # of the samples, and in all; more points show little more
RAREST = 5  # one in so many of the pilot's draws has its direction drawn again
RARE = 100  # a check meets a feature that is less rare


def _count(scene: Scene) -> int:
    samples = scene.source.samples.count if scene.has_found else scene.scale
    return min(MOST_RARE, max(PILOT, int(RARE_SHARE * samples)))


def directions(scene: Scene) -> Tensor:
    """Draws that test every singular direction of every bond as often, however few entries it has."""
    count = max(LEAST_CHECK // 2, int(CHECK_SHARE * scene.scale))
    chosen = _evenly(scene.train, range(len(scene.shape) - 1), count, scene.sampler)
    return _levelled_draws(scene.train, chosen, scene.sampler).points


def rare_features(scene: Scene) -> Tensor:
    """As many of `at_rarities` as the samples so far justify."""
    count = _count(scene)
    return scene.source.samples.first_unused(at_rarities(scene.train, count, scene.sampler), count)


def edges(scene: Scene) -> Tensor:
    """Both sides of the curves along which a train on the digits of several variables jumps.

    The curves are traced on the train, which costs no evaluation. The variables are as many as make it smoothest.
    """
    train, shape, d, count = scene.train.left, scene.shape, len(scene.shape), _count(scene)

    def steps(points: Tensor, variables: int) -> tuple[Tensor, Tensor]:
        moves = [(d - 1 - j, sign) for j in range(variables) for sign in (-1, 1)]
        beside = torch.stack([carried(points, shape, mode, sign, variables) for mode, sign in moves])
        return beside, (entries(train, beside.flatten(0, 1)).view(len(moves), -1) - entries(train, points)).abs()

    points = _levelled_draws(
        scene.train, _evenly(scene.train, range(d - 1), count, scene.sampler), scene.sampler
    ).points
    variables = min(range(2, min(d, MOST_VARIABLES) + 1), key=lambda n: float(steps(points, n)[1].mean()))
    found, seen, largest = points[:0], points[:0], 0.0
    for _ in range(d):
        known, seen = len(seen), distinct(torch.cat([seen, points]))
        if len(seen) == known or len(found) > 2 * count:
            break
        beside, sizes = steps(seen[known:], variables)
        on_edge = (sizes > (largest := max(largest, float(sizes.max()))) / 2).any(0)
        found, points = torch.cat([found, seen[known:][on_edge]]), beside[:, on_edge].flatten(0, 1)
    return scene.source.samples.first_unused(found, count) if len(found) else found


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
