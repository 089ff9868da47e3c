"""The paper's measure of error."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import torch

from .._adapter.formats import read_train
from .._algebra.linalg import norm, ratio
from .._algebra.sampling import Sampler
from .._algebra.train import entries, from_cores
from .._source.source import Source
from .inputs import resolve_source
from .options import Evaluation, Seed, checked_seed, whole_number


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
    cores = read_train(tn_tensor, "tn_tensor")
    sampled = resolve_source(cores, info, function, domain, tensors, function_arg)[1]
    source = Source(sampled, cores[0].dtype, **vars(Evaluation(batch_size=batch_size)))
    points = Sampler(checked_seed(seed), source.device).uniform(source.shape, whole_number(samples, "samples", 1))
    with torch.no_grad():
        values = source.at(points)
    return ratio(float(norm(entries(from_cores(cores, source.dtype), points) - values)), float(norm(values)))
