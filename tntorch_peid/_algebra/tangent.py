"""The tangent space of the trains of given ranks: the sums over k of a train with its core k replaced."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from .canonical import Canonical
from .linalg import apply_left, pseudo_inverse


def tangent_vector(at: Canonical, changes: Sequence[Tensor]) -> list[Tensor]:
    """The sum over k of `at.left[:k]`, `changes[k]` and `at.right[k + 1 :]`, as a train of twice the ranks.

    Its cores are [[left, change], [0, right]]. All arrays here are the data of cores without a basis.
    """
    cores = []
    for left, change, right in zip(at.left, changes, at.right, strict=True):
        lower = torch.nn.functional.pad(right.data, (left.rank, 0))
        cores.append(torch.cat([torch.cat([left.data, change], 2), lower]))
    cores[0] = cores[0][:1]
    cores[-1] = cores[-1][:, :, 1:]
    return cores


def projected(train: Sequence[Tensor], onto: Canonical, least: float) -> list[Tensor]:
    """The changes of the cores `onto.left` that amount to the orthogonal projection of `train` onto the tangent space.

    With the sides U and V and the matrix S of bond k, core k changes by (1 - U_k U_k^H) U_<k^H train V_>k^H S^+.
    Singular values below `least` times the largest are not divided by.
    """
    rights = [train[0].new_ones(1, 1)]
    for core, own in zip(train[:0:-1], onto.right[:0:-1], strict=True):
        rights.append((core @ rights[-1]).flatten(1) @ own.data.flatten(1).mH)
    changes, centre = [], train[0]
    for following, own, right, bond in zip(train[1:], onto.left, rights[::-1], onto.bonds, strict=False):
        basis, matrix = own.data.flatten(0, 1), centre.flatten(0, 1)
        left = basis.mH @ matrix
        rest = torch.addmm(matrix, basis, left, alpha=-1)
        changes.append((rest @ (right @ pseudo_inverse(bond, least))).view(own.data.shape))
        centre = apply_left(left, following)
    return [*changes, centre]
