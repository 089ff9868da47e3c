"""Frobenius errors, by code that shares nothing with the package. A train is a list of (r, n, r') cores."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

RIGHT = 3  # times eps

Train = list[Tensor]


def reverse(train: Train) -> Train:
    return [core.permute(2, 1, 0) for core in train[::-1]]


def left_orthogonal(train: Train) -> Train:
    cores = list(train)
    for k in range(len(cores) - 1):
        q, r = torch.linalg.qr(cores[k].flatten(0, 1))
        cores[k], cores[k + 1] = q.unflatten(0, cores[k].shape[:2]), torch.tensordot(r, cores[k + 1], 1)
    return cores


def rounded(train: Train, ranks: list[int] | None = None, eps: float = 0.0) -> Train:
    """TT-SVD of a train, to `ranks` or to the relative error `eps`."""
    cores = reverse(left_orthogonal(reverse(train)))
    allowed = eps * cores[0].norm() / math.sqrt(len(cores) - 1)
    for k in range(len(cores) - 1):
        u, s, vh = torch.linalg.svd(cores[k].flatten(0, 1), full_matrices=False)
        rank = ranks[k] if ranks else int((s.square().flip(0).cumsum(0).sqrt() > allowed).sum())
        cores[k] = u[:, :rank].unflatten(0, cores[k].shape[:2])
        cores[k + 1] = torch.tensordot(s[:rank, None] * vh[:rank], cores[k + 1], 1)
    return cores


def train_error(train: Train, truth: Train) -> float:
    """The error relative to a left-orthogonal train, by QR: `tn.relative_error` cancels to zero below 1e-8."""
    carry = torch.tensor([[1.0, -1.0]], dtype=truth[0].dtype)
    for ours, theirs in zip(train, truth, strict=True):
        split = len(ours)
        halves = torch.tensordot(carry[:, :split], ours.detach(), 1), torch.tensordot(carry[:, split:], theirs, 1)
        carry = torch.linalg.qr(torch.cat(halves, 2).flatten(0, 1), mode="r").R
    return float(carry.sum(1).norm() / truth[-1].norm())


def full(train: Train) -> Tensor:
    dense = train[0]
    for core in train[1:]:
        dense = torch.tensordot(dense, core, 1)
    return dense[0, ..., 0]


def distance(values: Tensor, truth: Tensor) -> float:
    """Relative to the truth."""
    peak = truth.abs().max()  # the squares of a likelihood underflow
    return float(((values.detach() - truth) / peak).norm() / (truth / peak).norm())


def dense_error(train: Train, truth: Tensor) -> float:
    return distance(full(train), truth)


def tangent_part(train: Train, tensor: Tensor) -> Tensor:
    """The orthogonal projection of a real, dense tensor onto the tangent space of the trains at `train`."""
    dense, lefts, rights = full(train).detach(), [torch.ones(1, 1)], []
    for k, core in enumerate(train[:-1]):
        unfolding = torch.linalg.svd(dense.reshape(dense.shape[: k + 1].numel(), -1), full_matrices=False)
        lefts.append(unfolding.U[:, : core.shape[2]])
        rights.append(unfolding.Vh[: core.shape[2]].T)

    def between(left: Tensor, right: Tensor) -> Tensor:
        middle = torch.einsum("ia,inj,jb->anb", left, tensor.reshape(len(left), -1, len(right)), right)
        return torch.einsum("ia,anb,jb->inj", left, middle, right).reshape(tensor.shape)

    return sum(map(between, lefts, [*rights, lefts[0]])) - sum(map(between, lefts[1:], rights))


def tt_svd(truth: Tensor, ranks: list[int]) -> Train:
    cores, rest = [], truth.reshape(1, -1)
    for n, rank in zip(truth.shape, ranks, strict=False):
        rest = rest.reshape(len(rest) * n, -1)
        basis = torch.linalg.svd(torch.linalg.qr(rest.mH, mode="r").R.mH, full_matrices=False).U[:, :rank]
        cores.append(basis.unflatten(0, (-1, n)))
        rest = basis.mH @ rest
    return [*cores, rest[:, :, None]]


def entries(train: Train, index: Tensor) -> Tensor:
    state = train[0].new_ones(len(index), 1)
    for core, column in zip(train, index.T, strict=True):
        order, counts = column.argsort(), column.bincount(minlength=core.shape[1]).tolist()
        parts = [rows @ matrix for rows, matrix in zip(state[order].split(counts), core.unbind(1), strict=True)]
        state = torch.cat(parts)[order.argsort()]
    return state[:, 0]


def sampled(at: Callable[[Tensor], Tensor], guide: Train, count: int = 20_000) -> Callable[[Train], float]:
    """A judge for a grid too large to evaluate. `at` gives the truth at indices, and `guide` has all its features.

    Each index follows the guide's square, or with some chance strays anywhere. The points are shared between four
    such chances, and weighted by the density of that mixture.
    """
    generator, cores = torch.Generator().manual_seed(0), reverse(left_orthogonal(reverse(guide)))
    chances = torch.tensor([0, 1 / len(cores), 0.3, 1])
    own, each = chances.repeat(count // 4)[:, None], torch.arange(count)
    state, densities, columns = torch.ones(count, 1), torch.ones(count, 4), []
    for core in cores:
        odds = torch.stack([(state @ matrix).square().sum(1) for matrix in core.unbind(1)], 1).clamp_min(1e-300)
        odds /= odds.mean(1, keepdim=True)
        columns.append(torch.multinomial((1 - own) * odds + own, 1, generator=generator)[:, 0])
        densities *= (1 - chances) * odds[each, columns[-1], None] + chances
        state = torch.einsum("pa,apb->pb", state, core[:, columns[-1]])
        state /= state.norm(dim=1, keepdim=True).clamp_min(1e-300)
    index, weights = torch.stack(columns, 1), densities.mean(1).rsqrt()
    truth = at(index)
    return lambda train: float((weights * (entries(train, index) - truth)).norm() / (weights * truth).norm())
