"""The module that stands in for a function on a box."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import fields
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from ..._adapter.formats import write_train
from ..._adapter.info import Origin
from ..._algebra import polynomials
from ..._algebra.linalg import apply_left, row_products, widened, working_device
from ..._methods import METHODS
from ..._source.function import GridFunction
from ..._source.grid import bit_modes
from ..._source.state import TorchState, plain_algebra, without_autocast
from ..inputs import require_function
from ..options import Options, one_of, optional_number
from ..run import run
from . import file
from .box import mode_coordinates, nearest_indices, read_box, require_inside
from .fit import FitJob

CHUNK_NUMBERS = 2**20  # in the largest array of an evaluation
_OTHER_OPTIONS = {"outputs", "device", "detach_evaluations", "kickrank"}


class Surrogate(torch.nn.Module):
    """A function on a box, as a train of polynomials. `Surrogate.fit` and `Surrogate.load` make one.

    Attributes:
        bounds: The (d, 2) box.
        info: The report of the fit, with the figures of `peid_cross`'s info and no pivots.
    """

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

    @classmethod
    def fit(
        cls,
        function: Callable[..., Any],
        bounds: Any,
        function_arg: str = "vectors",
        *,
        nodes: int | Sequence[int] | None = None,
        bits: int | Sequence[int] | None = None,
        dtype: torch.dtype = torch.float64,
        **options: Any,
    ) -> Any:
        """A surrogate whose relative L2 error over the box is `eps` (default 1e-6), between the nodes too.

        Args:
            function: Maps P points to (P,) values, or to (P, outputs). It is never called on the boundary.
            bounds: One finite (low, high) for each of the d axes.
            function_arg: "vectors", "matrix" or "scalars", as in `peid_cross`.
            nodes: The Gauss nodes of each axis: one int, or d. By default an axis gets what it needs, up to 1,023.
            bits: In place of polynomials, a quantics grid of 2^bits cells an axis: one int, or d, up to 52.
            dtype: That of the coordinates and of the surrogate: torch.float64 or torch.float32.
            options: Those of `peid_cross`. `hints` are (K, d) coordinates, and `callback` is given a surrogate.

        Raises:
            TypeError, ValueError: As `peid_cross`; for reversed or infinite bounds; for both `nodes` and `bits`.

        Warns:
            PeidWarning: As `peid_cross`, and if an axis is not resolved. `stop_reason` is then "resolution".
        """
        known = {field.name for field in fields(Options)} | _OTHER_OPTIONS
        if unknown := sorted(options.keys() - known):
            raise TypeError(f"Surrogate.fit has no option {unknown[0]!r}. It takes {', '.join(sorted(known))}.")
        state, detached = TorchState.current(), bool(options.get("detach_evaluations"))
        require_function(function, function_arg)
        one_of(options.get("method", "auto"), "method", METHODS)
        outputs = optional_number(options.get("outputs"), "outputs", 1)
        with plain_algebra():
            grid = read_box(bounds, nodes, bits, dtype, options.get("device"))
            box, hints = grid.arrays[0], nearest_indices(options.get("hints"), grid)

            def build(cores: list[Tensor], info: dict[str, Any]) -> Surrogate:
                flat = torch.cat([core.flatten() for core in cores])
                flat = flat.to(dtype.to_complex() if flat.is_complex() else dtype)
                sizes = {"bits": grid.bits, "shapes": [core.shape for core in cores]}
                whole = {name: torch.tensor(value, device=box.device) for name, value in sizes.items()}
                return cls({"bounds": box.clone(), "coefficients": flat.to(box.device), **whole}, info)

            origin = Origin(function, None, None, function_arg, dtype, detached, outputs)
            sampled = GridFunction(function, grid, function_arg, outputs, detached, state)
            return run(FitJob(origin, sampled, Options.gather(options | {"hints": hints}), build=build)).deliver()

    def forward(self, x: Any) -> Tensor:
        """The values at (..., d) points of the box: (...,), or (..., outputs). Differentiable in `x`.

        Raises:
            ValueError: If the last size of `x` is not d, or a point is outside the box or on another device.
        """
        bounds, cores, bits = self.bounds.real, self._cores, self.bits.tolist()
        x = x if isinstance(x, Tensor) else torch.tensor(np.array(x), device="cpu").to(bounds.dtype).to(bounds.device)
        if len(bounds) == 1 and x.dim() < 2:
            x = x[..., None]
        if x.shape[-1:] != (len(bounds),) or x.is_complex():
            raise ValueError(f"x has shape {tuple(x.shape)} and {x.dtype}. Give real points, (P, {len(bounds)}).")
        if x.device != bounds.device:
            raise ValueError(f"x is on device {x.device}, and the surrogate on {bounds.device}. Move one with .to().")
        points = x.reshape(-1, len(bounds))
        require_inside(points.detach(), bounds, "x")
        step = max(1, CHUNK_NUMBERS // max(len(cores), *(core[0].numel() for core in cores)))
        at = functools.partial(_values, bounds, bits)
        if len(points) <= step:
            values = at(points, *cores)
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

    def save(self, path: file.File) -> None:
        """Write a file that `torch.load(weights_only=True)` reads. A failure leaves an earlier file whole."""
        file.write(path, dict(self.state_dict()), self.info)

    @classmethod
    def load(cls, path: file.File) -> Surrogate:
        """What `save` wrote, on the CPU.

        Raises:
            ValueError: If the file is damaged, is no surrogate, or has a newer format.
        """
        return cls(*file.read(path))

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

    @property
    def _cores(self) -> list[Tensor]:
        shapes = self.shapes.tolist()
        return list(map(Tensor.view, self.coefficients.split(list(map(math.prod, shapes))), shapes))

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


@without_autocast
def _values(bounds: Tensor, bits: list[int], points: Tensor, *cores: Tensor) -> Tensor:
    state = cores[0].new_ones(len(points), 1)
    places = mode_coordinates(points, bounds, bits)
    for core, place in zip(cores, places, strict=False):
        basis = polynomials.chebyshev(place, core.shape[1]).to(core.dtype)
        if core.shape[0] < core.shape[2]:  # the way with the smaller intermediate array
            state = (state[:, :, None] * basis[:, None]).flatten(1) @ core.flatten(0, 1)
        else:
            state = row_products(basis, apply_left(state, core))
    return _finished(state, cores[len(places) :])


def _finished(state: Tensor, outputs: Sequence[Tensor]) -> Tensor:
    """`outputs` holds their core, or nothing."""
    return state @ outputs[0][:, :, 0] if outputs else state[:, 0]
