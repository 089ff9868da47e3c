"""The module that stands in for a function on a box."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from ..._adapter.formats import write_train
from ..._algebra import polynomials
from ..._algebra.linalg import apply_left, row_products, widened, working_device
from ..._source.grid import bit_modes
from ..._source.state import in_forward_mode, in_transform, without_autocast
from .box import mode_coordinates, outside, require_inside

CHUNK_NUMBERS = 2**20  # in the largest array of an evaluation


class SurrogateModule(torch.nn.Module):
    """The state of a `Surrogate`, and all that is computed from it."""

    bounds: Tensor
    bits: Tensor  # of each axis; 0 for a polynomial
    shapes: Tensor  # of the cores
    coefficients: Tensor  # of all cores, flat, so that every surrogate's state has the same keys

    def __init__(self, state: Mapping[str, Tensor], info: dict[str, Any] | None = None) -> None:
        """From a `state_dict`."""
        super().__init__()
        for name in ("bounds", "bits", "shapes", "coefficients"):
            self.register_buffer(name, state[name])
        self.info = info or {}
        self._read_layout()

    def _read_layout(self) -> None:
        """Sizes as Python numbers, since a compiled graph cannot read them from buffers."""
        self._bits: list[int] = self.bits.tolist()
        self._shapes: list[list[int]] = self.shapes.tolist()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)  # type: ignore[no-untyped-call]
        self._read_layout()

    def _evaluate(self, x: Any) -> Tensor:
        bounds, cores = self.bounds.real, self._cores
        x = x if isinstance(x, Tensor) else torch.tensor(np.array(x), device="cpu").to(bounds.dtype).to(bounds.device)
        if len(bounds) == 1 and x.dim() < 2:
            x = x[..., None]
        if x.shape[-1:] != (len(bounds),) or x.is_complex():
            raise ValueError(f"x has shape {tuple(x.shape)} and {x.dtype}. Give real points, (P, {len(bounds)}).")
        if x.device != bounds.device:
            raise ValueError(f"x is on device {x.device}, and the surrogate on {bounds.device}. Move one with .to().")
        points, at = x.reshape(-1, len(bounds)), functools.partial(_values, bounds, self._bits)
        if torch.compiler.is_compiling():  # a graph can neither raise nor loop over a batch of unknown size
            values = at(points, *cores)
            strays = outside(points, bounds).any(1)
            values = values.masked_fill(strays if values.dim() == 1 else strays[:, None], math.nan)
            return values.reshape((*x.shape[:-1], *values.shape[1:]))
        require_inside(points.detach(), bounds, "x")
        step = max(1, CHUNK_NUMBERS // max(len(cores), *(core[0].numel() for core in cores)))
        if len(points) <= step:
            values = at(points, *cores)
        elif in_transform() or in_forward_mode():
            values = torch.cat([at(part, *cores) for part in points.split(step)])
        elif torch.is_grad_enabled() and (points.requires_grad or self.coefficients.requires_grad):
            # A chunk's intermediate arrays are made again for its gradient, and not kept.
            values = torch.cat([checkpoint(at, part, *cores, use_reentrant=False) for part in points.split(step)])
        else:
            # Small results kept between large temporaries would fragment the heap.
            values = cores[0].new_empty(len(points), *at(points[:0], *cores).shape[1:])
            for part, place in zip(points.split(step), values.split(step), strict=True):
                place.copy_(at(part, *cores))
        return values.reshape((*x.shape[:-1], *values.shape[1:]))

    @without_autocast
    def integral(self) -> Tensor:
        """Over the box: a scalar, or (outputs,)."""
        state, cores = self.coefficients.new_ones(1, 1), self._cores
        for core, length in zip(cores, self._lengths(), strict=False):
            state = state @ (polynomials.means(core.shape[1], core) @ core) * length
        return _finished(state, cores[len(bit_modes(self.bits.tolist())) :])[0]

    @property
    @without_autocast
    def tensor(self) -> Any:
        """The values at `domain`, as a new `tntorch.Tensor`. The outputs, if any, are one more mode."""
        cores, rules = self._cores, self._rules
        values = [polynomials.evaluated(widened(core), rule.nodes) for core, rule in zip(cores, rules, strict=False)]
        return write_train([*(core.to(self.coefficients) for core in values), *map(torch.clone, cores[len(rules) :])])

    @property
    @without_autocast
    def domain(self) -> list[Tensor]:
        """The Gauss nodes of each axis; with `bits`, the digits 0 and 1 for each mode."""
        bounds = self.bounds.real
        if self.bits.any():
            return [(rule.nodes + 0.5).to(bounds) for rule in self._rules]
        return [
            torch.lerp(ends[0], ends[1], ((r.nodes + 1) / 2).to(bounds))
            for ends, r in zip(bounds, self._rules, strict=True)
        ]

    @property
    @without_autocast
    def weights(self) -> list[Tensor]:
        """The quadrature weights of `domain`. Contracted with `tensor`, they give the integral."""
        return [rule.weights.to(length) * length for rule, length in zip(self._rules, self._lengths(), strict=True)]

    def extra_repr(self) -> str:
        shapes = self.shapes.tolist()
        sizes = f"bits={self.bits.tolist()}" if self.bits.any() else f"nodes={[s[1] for s in shapes[: len(self.bits)]]}"
        return f"{sizes}, largest rank {max(shape[2] for shape in shapes)}"

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        """Ranks and nodes differ from fit to fit, so the buffers take the sizes of what is loaded."""
        for name, held in list(self.named_buffers()):
            if isinstance(new := state_dict.get(prefix + name), Tensor):
                dtype = held.real.dtype.to_complex() if new.is_complex() else held.real.dtype
                setattr(self, name, held.new_empty(new.shape, dtype=dtype))
        super()._load_from_state_dict(state_dict, prefix, *rest)
        if prefix + "coefficients" in state_dict:
            self.info = {}  # a state has none, and the old one is of another fit
        self._read_layout()

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        for name, held in self.named_buffers():
            if (
                not held.is_meta
                and not (new := fn(held)).is_meta
                and (held.isfinite() & ~new.isfinite().to(held.device)).any()
            ):
                raise ValueError(f"The surrogate's {name} overflow in {new.dtype}. Keep it in a wider dtype.")
        return super()._apply(fn, recurse)  # type: ignore[no-untyped-call]

    @property
    def _cores(self) -> list[Tensor]:
        sizes = [a * count * b for a, count, b in self._shapes]
        return [part.view(shape) for part, shape in zip(self.coefficients.split(sizes), self._shapes, strict=True)]

    @property
    def _rules(self) -> list[polynomials.Rule]:
        device, bits = working_device(self.bounds.device), self.bits.tolist()
        if any(bits):
            return [polynomials.halves(device)] * sum(bits)
        return [polynomials.gauss(count, device) for count in self.shapes[: len(bits), 1].tolist()]

    def _lengths(self) -> Iterator[Tensor]:
        """For each mode. An axis's length goes to its first."""
        lengths = self.bounds.real.diff()[:, 0]
        for k in range(len(bit_modes(self.bits.tolist()))):
            yield lengths[k] if k < len(lengths) else lengths.new_ones(())


def _values(bounds: Tensor, bits: list[int], points: Tensor, *cores: Tensor) -> Tensor:
    """In single precision at least: half precision cannot count the cells of a quantics grid."""
    result, dtype = cores[0].dtype, torch.promote_types(cores[0].dtype, torch.float32)
    with torch.autocast(points.device.type, enabled=False):
        wide = [core.to(dtype) for core in cores]
        state = wide[0].new_ones(points.shape[0], 1)
        places = mode_coordinates(points, bounds.to(torch.promote_types(bounds.dtype, torch.float32)), bits)
        for core, place in zip(wide, places, strict=False):
            basis = polynomials.chebyshev(place, core.shape[1]).to(dtype)
            if core.shape[0] < core.shape[2]:  # the way with the smaller intermediate array
                state = (state[:, :, None] * basis[:, None]).flatten(1) @ core.flatten(0, 1)
            else:
                state = row_products(basis, apply_left(state, core))
        return _finished(state, wide[len(places) :]).to(result)


def _finished(state: Tensor, outputs: Sequence[Tensor]) -> Tensor:
    """`outputs` holds their core, or nothing."""
    return state @ outputs[0][:, :, 0] if outputs else state[:, 0]
