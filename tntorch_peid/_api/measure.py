"""The paper's measure of error."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import torch

from .._adapter.formats import read_train
from .._algebra.linalg import norm, ratio
from .._algebra.sampling import Sampler
from .._algebra.train import entries, from_cores
from .._source.direct import DirectSource
from .._source.patch import Patch
from .._source.runner import Runner
from .._source.state import TorchState, plain_algebra
from .inputs import Given, resolve_source
from .options import Seed, checked_seed, optional_number, whole_number


def sampled_error(
    tn_tensor: Any,
    info: Mapping[str, Any] | None = None,
    function: Callable[..., Any] | None = None,
    domain: Any = None,
    tensors: Any = None,
    function_arg: str | None = None,
    *,
    samples: int = 10_000,
    seed: Seed = None,
    batch_size: int | None = None,
) -> float:
    """The relative error of `tn_tensor` on `samples` uniform points of the grid, drawn with replacement.

    This is the paper's measure. Equal seeds give equal points, so two trains can be compared fairly. It is
    blind to corners and peaks, which `val_eps` is not. Where the function is zero at every point, it is
    0 if the tensor is too, and inf otherwise. The other arguments, and the errors, are those of `peid_refine`.
    """
    state, count = TorchState.current(), whole_number(samples, "samples", 1)
    with plain_algebra(), torch.no_grad():
        cores = read_train(tn_tensor, "tn_tensor")
        sampled = resolve_source(cores, info, Given(function, domain, tensors, function_arg), state)[1]
        sampled = replace(sampled, state=replace(state, grad=False))
        runner = Runner(sampled, cores[0].dtype, optional_number(batch_size, "batch_size", 1))
        source = DirectSource.of(runner, sampled)
        source.memory.require_samples(count * (1 + len(cores) // 2), "Lower samples")  # the indices, and a copy
        points = Sampler(checked_seed(seed), source.grid.device).uniform(source.grid.shape, count)
        values = source.sample_anew([Patch.points(points)])[0].flatten()
        return ratio(float(norm(entries(from_cores(cores, source.dtype), points) - values)), float(norm(values)))
