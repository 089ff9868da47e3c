"""Probes in and beside the smallest features that a train knows.

A train of exact low rank that lacks a direction lacks the rarest, and the rarest lies next to the next rarest: in the
corner of a half space, or at the bottom of a stepped pit. A check draws there too seldom, since it goes by weight.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..._algebra.canonical import Canonical, interfaces
from ..._algebra.indices import distinct
from ..._algebra.sampling import Sampler
from ..._algebra.train import feasible_ranks, reverse, shape_of
from ..target import UNLIMITED

PILOT = 600  # draws that show whether there is a rare feature; each direction gets its share of them
CANDIDATES = 5  # draws for each probe; they cost no evaluation, and most are not rare
RARE = 100  # a check meets a feature that is less rare
NEIGHBOURS = 2  # of each point; the error is more often beside a feature than in it


def at_rarities(form: Canonical, count: int, sampler: Sampler) -> Tensor:
    """The middles of the rarest points, then up to `count` of them with their neighbours, rarest first.

    They come from the bonds that have room for more rank.
    """
    shape = shape_of(form.left)
    room = feasible_ranks([UNLIMITED] * len(form.bonds), shape)
    bonds = [k for k, values in enumerate(form.spectra) if len(values) < room[k]]
    if not bonds:
        return sampler.uniform(shape, 0)
    points, rarity = _levelled_draws(form, bonds, math.ceil(PILOT / len(bonds)), sampler)
    if (rarity > RARE).any():
        points, rarity = _levelled_draws(form, bonds, math.ceil(CANDIDATES * count / len(bonds)), sampler)
    rarity, order = rarity.sort(descending=True, stable=True)
    points = points[order]
    rare = distinct(points[rarity > RARE])[:count]
    beside = torch.stack([rare, *(_stepped(rare, shape, sampler) for _ in range(NEIGHBOURS))], 1).flatten(0, 1)
    return torch.cat([_middles(points), beside])


def _middles(points: Tensor) -> Tensor:
    """The means of the first 2, 4, 8, ... `points`. Where features are nested, the unknown one is in the middle."""
    counts = 2 ** torch.arange(1, len(points).bit_length(), device=points.device)
    return (points.cumsum(0)[counts - 1] + counts[:, None] // 2) // counts[:, None]


def _levelled_draws(form: Canonical, bonds: list[int], count: int, sampler: Sampler) -> tuple[Tensor, Tensor]:
    """For each bond, `count` draws from the square of the train with all that bond's singular values set to 1.

    Every direction is then drawn as often, however few entries it has. Also gives each point's rarity: that square,
    over the density of a check.
    """
    factors = [torch.linalg.svd(form.bonds[k], full_matrices=False) for k in bonds]
    directions = (u.T[sampler.uniform([len(s)], count)[:, 0]] for u, s, _ in factors)
    mirrored = dict(zip((len(form.bonds) - k for k in bonds), directions, strict=True))
    rows = [index.flip(1) for index in sampler.endings(reverse(form.left), mirrored)]
    lefts = interfaces(form.left, rows)
    states = [left @ u @ vh for left, (u, _, vh) in zip(lefts, factors, strict=True)]
    columns = sampler.endings(form.right, {k + 1: state for k, state in zip(bonds, states, strict=True)})
    rights = interfaces(form.mirrored_right, [index.flip(1) for index in columns])
    rarity = [
        (state * right).sum(1).abs().square() / (1 + (left @ (form.bonds[k] / form.size) * right).sum(1).abs().square())
        for k, left, state, right in zip(bonds, lefts, states, rights, strict=True)
    ]
    return torch.cat([torch.cat(pair, 1) for pair in zip(rows, columns, strict=True)]), torch.cat(rarity)


def _stepped(points: Tensor, shape: list[int], sampler: Sampler) -> Tensor:
    """Each point with one index raised or lowered by one."""
    mode, up = sampler.uniform([len(shape), 2], len(points)).split(1, 1)
    index, last = points.gather(1, mode), points.new_tensor(shape)[mode] - 1
    # Reflected at both ends.
    return points.scatter(1, mode, (last - (last - (index + 2 * up - 1).abs()).abs()).clamp_min(0))
