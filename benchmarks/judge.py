"""Exact Frobenius errors, by code that shares nothing with the package. A train is a list of (r, n, r') cores."""

from __future__ import annotations

import math

import torch
from torch import Tensor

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


def dense_error(train: Train, truth: Tensor) -> float:
    full = train[0].detach()
    for core in train[1:]:
        full = torch.tensordot(full, core.detach(), 1)
    return float((full[0, ..., 0] - truth).norm() / truth.norm())


def tt_svd(truth: Tensor, ranks: list[int]) -> Train:
    cores, rest = [], truth.reshape(1, -1)
    for n, rank in zip(truth.shape, ranks, strict=False):
        rest = rest.reshape(len(rest) * n, -1)
        basis = torch.linalg.svd(torch.linalg.qr(rest.mH, mode="r").R.mH, full_matrices=False).U[:, :rank]
        cores.append(basis.unflatten(0, (-1, n)))
        rest = basis.mH @ rest
    return [*cores, rest[:, :, None]]
