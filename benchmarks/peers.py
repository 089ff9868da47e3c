"""Other libraries' crosses. Each gives its cores, and the points that it paid for."""

from __future__ import annotations

from unittest import mock

import numpy as np
import teneva
import torch

from . import judge
from .field_cases import Field
from .trap_cases import Trap

MOST_POINTS = 3_000_000
MOST_SWEEPS = 25  # TnTorch's default


def by_teneva(problem: Field | Trap, seed: int, *, judged: bool) -> tuple[judge.Train, int]:
    """With its cache, and one more rank each sweep. If `judged`, the true error stops it, at no cost."""
    info: dict = {}

    def cores(train: list[np.ndarray]) -> judge.Train:
        return [torch.from_numpy(core.copy()) for core in train]

    def good(train: list[np.ndarray], *_: object) -> bool:
        return problem.error(cores(train)) <= problem.eps

    def change(new: list[np.ndarray], old: list[np.ndarray]) -> float:
        return judge.train_error(cores(new), judge.left_orthogonal(cores(old)))

    start = teneva.rand([len(axis) for axis in problem.domain], 1, seed=seed)
    stop = {"cb": good, "nswp": 4 * MOST_SWEEPS} if judged else {"e": problem.eps, "nswp": MOST_SWEEPS}
    # teneva measures the change between sweeps in memory of the fourth power of the rank, which is tens of gigabytes.
    with np.errstate(all="ignore"), mock.patch("teneva.accuracy", change):
        train = teneva.cross(
            lambda index: problem.at(torch.from_numpy(index)).numpy(),
            start,
            m=MOST_POINTS,
            info=info,
            cache={},
            m_cache_scale=10**9,
            **stop,
        )
    return cores(train), info["m"]


def by_tntorch(problem: Field | Trap, seed: int) -> tuple[judge.Train, int]:
    tensor, info = problem.cross(seed, eps=problem.eps)
    return tensor.cores, info["nsamples"]
