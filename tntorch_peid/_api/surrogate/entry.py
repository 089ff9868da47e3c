"""`Surrogate.fit`: check the arguments once, and run the job."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import fields
from typing import Any

import torch
from torch import Tensor

from ..._adapter.info import Origin
from ..._methods import METHODS
from ..._source.function import GridFunction
from ..._source.state import TorchState, plain_algebra
from ..inputs import require_function
from ..options import Options, one_of, optional_number
from ..report import Report
from ..run import run
from .box import nearest_indices, read_box
from .fit import FitJob

_OTHER_OPTIONS = {"outputs", "device", "detach_evaluations", "kickrank"}


def fit(
    make: Callable[[dict[str, Tensor], dict[str, Any]], Any],
    function: Any,
    bounds: Any,
    function_arg: Any,
    nodes: Any,
    bits: Any,
    dtype: Any,
    options: dict[str, Any],
) -> Report:
    """`make` gives a surrogate from its state and its info."""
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

        def build(cores: list[Tensor], info: dict[str, Any]) -> Any:
            flat = torch.cat([core.flatten() for core in cores])
            flat = flat.to(dtype.to_complex() if flat.is_complex() else dtype)
            sizes = {"bits": grid.bits, "shapes": [core.shape for core in cores]}
            whole = {name: torch.tensor(value, device=box.device) for name, value in sizes.items()}
            return make({"bounds": box.clone(), "coefficients": flat.to(box.device), **whole}, info)

        origin = Origin(function, None, None, function_arg, dtype, detached, outputs)
        sampled = GridFunction(function, function_arg, outputs, detached, state, grid=grid)
        return run(FitJob(origin, sampled, Options.gather(options | {"hints": hints}), build=build))
