"""The paper's randomised baselines, which read a dense tensor in full."""

from __future__ import annotations

import math
from typing import Any

import tntorch as tn
import torch
from torch import Tensor

from .._adapter.formats import read_dense, write_train
from .._algebra.linalg import left_singular, widened
from .._algebra.sampling import Sampler
from .._algebra.train import feasible_ranks
from .._source.state import without_autocast
from .options import PerBond, Seed, checked_seed, per_bond, whole_number


@without_autocast
def tt_sketch(
    tensor: Any, ranks_tt: PerBond, *, parallel: bool = False, oversampling: int = 10, seed: Seed = None
) -> tn.Tensor:
    """TT-Sketching of a dense tensor: TT-SVD with a randomised range finder.

    Args:
        tensor: A torch tensor or NumPy array of d >= 1 modes.
        ranks_tt: One int, or d - 1. Each is lowered to what the mode sizes allow.
        parallel: Whether to run Parallel-TT-Sketching, which sketches each unfolding on its own.
        oversampling: The random vectors in each sketch beyond its rank.
        seed: An int or a `torch.Generator`. The default, None, follows `torch.manual_seed`.

    Returns:
        A `tntorch.Tensor` with the dtype and device of `tensor`, and no graph.

    Raises:
        TypeError, ValueError: If `tensor` is no finite array, or an option is malformed.
    """
    dense = read_dense(tensor, "tensor")
    shape, full = dense.shape, widened(dense)
    ranks = feasible_ranks(per_bond(ranks_tt, "ranks_tt", 1, len(shape) - 1), shape)
    extra, sampler = whole_number(oversampling, "oversampling", 0), Sampler(checked_seed(seed), full.device)

    def find_range(matrix: Tensor, rank: int) -> Tensor:
        test = sampler.gaussian(matrix.shape[1], min(rank + extra, *matrix.shape), dtype=matrix.dtype)
        sketch: Tensor = torch.linalg.qr(matrix @ test).Q
        return sketch @ left_singular(sketch.mH @ matrix)[0][:, :rank]

    cores, basis, rest = [], full.new_ones(1, 1), full.reshape(1, -1)
    for k, rank in enumerate(ranks):
        if parallel:
            before, basis = basis, find_range(full.reshape(math.prod(shape[: k + 1]), -1), rank)
            cores.append((before.mH @ basis.reshape(len(before), -1)).reshape(-1, shape[k], rank))
        else:
            rest = rest.reshape(len(rest) * shape[k], -1)
            basis = find_range(rest, rank)
            cores.append(basis.reshape(-1, shape[k], rank))
            rest = basis.mH @ rest
    last = basis.mH @ full.reshape(len(basis), -1) if parallel else rest
    return write_train([core.to(dense.dtype).to(dense.device) for core in [*cores, last[:, :, None]]])
