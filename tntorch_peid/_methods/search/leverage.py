"""Leverage sampling: probes in and beside the smallest features that a train knows.

A train of exact low rank that lacks a direction lacks the rarest, and the rarest lies next to the next rarest: in the
corner of a half space, or at the bottom of a stepped pit. A check draws there too seldom, since it goes by weight.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..._algebra.canonical import Canonical, interfaces_at
from ..._algebra.indices import distinct
from ..._algebra.sampling import Sampler
from ..._algebra.train import entries, feasible_ranks, reverse, shape_of
from ..check import CHECK_SHARE, LEAST_CHECK
from ..target import UNLIMITED
from .neighbours import MOST_VARIABLES, carried, stepped
from .scene import Scene

PILOT = 600  # draws that show whether there is a rare feature; each direction gets its share of them
SHARE, MOST_POINTS = 0.15, 4096  # of the samples, and in all; more points show little more
CANDIDATES = 5  # draws for each probe; they cost no evaluation, and most are not rare
DRAWING_WORK = 2e8  # multiplications; a draw takes about as many as the train has parameters
RARE = 100  # a check meets a feature that is less rare


def _effort(scene: Scene) -> int:
    return min(MOST_POINTS, max(PILOT, int(SHARE * scene.source.used)))


def directions(scene: Scene) -> Tensor:
    """Draws that test every singular direction of every bond as often, however few entries it has."""
    bonds = list(range(len(scene.shape) - 1))
    count = max(LEAST_CHECK // 2, int(CHECK_SHARE * scene.source.effort))
    return _levelled_draws(scene.train, bonds, math.ceil(count / len(bonds)), scene.sampler)[0]


def rare_features(scene: Scene) -> Tensor:
    """As many of `at_rarities` as the effort allows."""
    count = _effort(scene)
    return scene.source.first_unused(at_rarities(scene.train, count, scene.sampler), count)


def edges(scene: Scene) -> Tensor:
    """Both sides of the curves along which a train on the digits of several variables jumps.

    The curves are traced on the train, which costs no evaluation. The variables are as many as make it smoothest.
    """
    train, shape, d, count = scene.train.left, scene.shape, len(scene.shape), _effort(scene)

    def steps(points: Tensor, variables: int) -> tuple[Tensor, Tensor]:
        moves = [(d - 1 - j, sign) for j in range(variables) for sign in (-1, 1)]
        beside = torch.stack([carried(points, shape, mode, sign, variables) for mode, sign in moves])
        return beside, (entries(train, beside.flatten(0, 1)).view(len(moves), -1) - entries(train, points)).abs()

    points = _levelled_draws(scene.train, list(range(d - 1)), math.ceil(count / d), scene.sampler)[0]
    variables = min(range(2, min(d, MOST_VARIABLES) + 1), key=lambda n: float(steps(points, n)[1].mean()))
    found = points[:0]
    for _ in range(d):
        beside, sizes = steps(points, variables)
        on_edge = (sizes > sizes.max() / 2).any(0)
        known, found = len(found), distinct(torch.cat([found, points[on_edge]]))
        if len(found) == known or len(found) > 2 * count:
            break
        points = distinct(beside[:, on_edge].flatten(0, 1))
    return scene.source.first_unused(found, count) if len(found) else found


def at_rarities(canonical: Canonical, count: int, sampler: Sampler) -> Tensor:
    """The middles of the rarest points, then up to `count` of them with their neighbours, rarest first.

    They come from the bonds that have room for more rank.
    """
    shape = shape_of(canonical.left)
    room = feasible_ranks([UNLIMITED] * len(canonical.bonds), shape)
    bonds = [k for k, values in enumerate(canonical.spectra) if len(values) < room[k]]
    if not bonds:
        return sampler.uniform(shape, 0)
    points, rarity = _levelled_draws(canonical, bonds, math.ceil(PILOT / len(bonds)), sampler)
    if (rarity > RARE).any():
        draws = min(CANDIDATES * count, max(PILOT, DRAWING_WORK / sum(core.data.numel() for core in canonical.left)))
        points, rarity = _levelled_draws(canonical, bonds, math.ceil(draws / len(bonds)), sampler)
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


def _levelled_draws(canonical: Canonical, bonds: list[int], count: int, sampler: Sampler) -> tuple[Tensor, Tensor]:
    """For each bond, `count` draws from the square of the train with all that bond's singular values set to 1.

    Every direction is then drawn as often, however few entries it has. Also gives each point's rarity: that square,
    over the density of a check.
    """
    factors = [torch.linalg.svd(canonical.bonds[k], full_matrices=False) for k in bonds]
    directions = (u.T[sampler.uniform([len(s)], count)[:, 0]] for u, s, _ in factors)
    mirrored = dict(zip((len(canonical.bonds) - k for k in bonds), directions, strict=True))
    rows = [index.flip(1) for index in sampler.endings(reverse(canonical.left), mirrored)]
    lefts = interfaces_at(canonical.left, rows)
    states = [left @ u @ vh for left, (u, _, vh) in zip(lefts, factors, strict=True)]
    columns = sampler.endings(canonical.right, {k + 1: state for k, state in zip(bonds, states, strict=True)})
    rights = interfaces_at(canonical.mirrored_right, [index.flip(1) for index in columns])
    rarity = [
        (state * right).sum(1).abs().square()
        / (1 + (left @ (canonical.bonds[k] / canonical.size) * right).sum(1).abs().square())
        for k, left, state, right in zip(bonds, lefts, states, rights, strict=True)
    ]
    return torch.cat([torch.cat(pair, 1) for pair in zip(rows, columns, strict=True)]), torch.cat(rarity)
