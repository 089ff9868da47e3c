"""A surrogate's values, by operations that autograd, `vmap` and a compiled graph can all follow."""

from __future__ import annotations

import torch
from torch import Tensor

from .._algebra import polynomials
from .._algebra.linalg import apply_left, row_products
from .axes import Kind
from .layout import Axes
from .tails import within


def values_at(axes: Axes, limits: Tensor, radius: Tensor, points: Tensor, *cores: Tensor) -> Tensor:
    """At (P, d) points of the box: (P,), or (P, outputs). `limits` and `radius` are those of the `Reach`."""
    result, dtype = cores[0].dtype, torch.promote_types(cores[0].dtype, torch.float32)
    with torch.autocast(points.device.type, enabled=False):
        state, modes = torch.ones_like(points[:, :1], dtype=dtype), axes.layout.modes
        places = axes.places(points)
        if tailed := axes.layout.tailed:
            far = torch.stack([places[k] for k in tailed], 1)
            near = within(far, torch.stack([limits.real[k] for k in tailed]).to(far.dtype), radius.real.to(far.dtype))
            for k, place in zip(tailed, near.unbind(1), strict=True):
                places[k] = place
        for (axis, _), place, stored in zip(modes, places, cores, strict=False):
            core, kind = stored.to(dtype), axes.layout.kinds[axis]
            if kind == Kind.LISTED:
                state = (state[:, :, None] * core.transpose(0, 1)[place.long()]).sum(1)
                continue
            count = core.shape[1]
            basis = (
                polynomials.chebyshev(place, count)
                if kind == Kind.UNIFORM
                else axes.recurrence(axis).values(place, count)
            )
            if core.shape[0] < core.shape[2]:  # the way with the smaller intermediate array
                state = (state[:, :, None] * basis.to(dtype)[:, None]).flatten(1) @ core.flatten(0, 1)
            else:
                state = row_products(basis.to(dtype), apply_left(state, core))
        return (state @ cores[-1][:, :, 0].to(dtype) if len(cores) > len(modes) else state[:, 0]).to(result)
