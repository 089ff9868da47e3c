"""Other libraries' crosses. Each gives its cores, and some also the points that they paid for."""

from __future__ import annotations

import warnings
from unittest import mock

import numpy as np
import teneva
import torch
from torch import Tensor

from cases import judge
from cases.field import Field
from cases.traps import Trap

with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # about a C++ extension, which its cross does not use
    import torchtt

MOST_POINTS = 3_000_000
MOST_SWEEPS = 25  # TnTorch's default


def _cores(train: list[np.ndarray]) -> judge.Train:
    return [torch.from_numpy(core.copy()) for core in train]


def _teneva_cross(problem: Field | Trap, seed: int, **options: object) -> judge.Train:
    def change(new: list[np.ndarray], old: list[np.ndarray]) -> float:
        return judge.train_error(_cores(new), judge.left_orthogonal(_cores(old)))

    start = teneva.rand([len(axis) for axis in problem.domain], 1, seed=seed)
    # teneva measures the change between sweeps in memory of the fourth power of the rank, which is tens of gigabytes.
    with np.errstate(all="ignore"), mock.patch("teneva.accuracy", change):
        return _cores(teneva.cross(lambda index: problem.at(torch.from_numpy(index)).numpy(), start, **options))


def by_teneva(problem: Field | Trap, seed: int, *, judged: bool) -> tuple[judge.Train, int]:
    """With its cache, and one more rank each sweep. If `judged`, the true error stops it, at no cost."""
    info: dict = {}

    def good(train: list[np.ndarray], *_: object) -> bool:
        return problem.error(_cores(train)) <= problem.eps

    stop = {"cb": good, "nswp": 4 * MOST_SWEEPS} if judged else {"e": problem.eps, "nswp": MOST_SWEEPS}
    return _teneva_cross(problem, seed, m=MOST_POINTS, info=info, cache={}, m_cache_scale=10**9, **stop), info["m"]


def by_quick_teneva(problem: Field, growth: int) -> judge.Train:
    """Without its cache, which is slower than a cheap function, and with `growth` more ranks each half sweep."""
    return _teneva_cross(problem, 0, e=problem.eps, nswp=4 * MOST_SWEEPS, dr_min=growth, dr_max=growth, info={})


def by_torchtt(problem: Field) -> judge.Train:
    torch.manual_seed(0)
    return torchtt.interpolate.dmrg_cross(problem.at, [len(axis) for axis in problem.domain], eps=problem.eps).cores


def by_src(first: judge.Train, second: judge.Train, rank: int, seed: int) -> judge.Train:
    """The entrywise product, as a diagonal operator times a train, with the oversampling that its paper advises."""
    import src_method  # it needs Python 3.11

    def sites(arrays: list[Tensor]) -> list[np.ndarray]:
        return [array.numpy() for array in (arrays[0][0], *arrays[1:-1], arrays[-1][:, 0])]

    operator, state = ([core.transpose(1, 2) for core in train] for train in (first, second))
    diagonal = sites([core.diag_embed() for core in operator])
    head, *inner, tail = _cores(src_method.apply(diagonal, sites(state), rank, oversample=None, seed=seed))
    return [core.transpose(1, 2) for core in (head[None], *inner, tail[:, None])]


def by_tntorch(problem: Field | Trap, seed: int) -> tuple[judge.Train, int]:
    tensor, info = problem.cross(seed, eps=problem.eps)
    return tensor.cores, info["nsamples"]
