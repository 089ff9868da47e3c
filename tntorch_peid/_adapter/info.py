"""The layout of TnTorch's `info`, and an `info` that remembers where it came from."""

from __future__ import annotations

import copy
from collections import OrderedDict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, SupportsIndex

import numpy as np
import torch
from torch import Tensor

from .._algebra.indices import empty_prefix, positions

TORCH_PROTOCOL = 2  # the pickle protocol of torch.save


@dataclass(frozen=True)
class Origin:
    """The arguments that say what a cross sampled, and the dtype it gave to coordinates."""

    function: Callable[..., Any]
    domain: Any
    tensors: Any
    function_arg: str
    dtype: torch.dtype
    detached: bool = False
    outputs: int | None = None

    def snapshot(self) -> Origin:
        """A copy that later edits of the user's lists and axes do not reach. What is trained stays shared."""
        tensors = list(self.tensors) if isinstance(self.tensors, list | tuple) else self.tensors
        domain = None
        if tensors is None:
            axes = self.domain if hasattr(self.domain, "__len__") else [self.domain]  # to a cross, an int is one axis
            domain = [axis if getattr(axis, "requires_grad", False) else _copied(axis) for axis in axes]
        return replace(self, domain=domain, tensors=tensors)


def _copied(axis: Any) -> Any:
    return axis.clone() if isinstance(axis, Tensor) else copy.copy(axis)


class SourcedInfo(dict[str, Any]):
    """An `info` with its `origin`, and the `checkpoint` of the run that made it. Copies keep both; pickles neither."""

    def __init__(self, items: Any = (), origin: Origin | None = None, checkpoint: Any = None) -> None:
        super().__init__(items)
        self.origin, self.checkpoint = origin, checkpoint

    def copy(self) -> SourcedInfo:
        return SourcedInfo(self, self.origin, self.checkpoint)

    __copy__ = copy

    def __deepcopy__(self, memo: dict[int, Any]) -> SourcedInfo:
        # The errors of a cross over a network carry a graph, which deepcopy refuses.
        for error in (self.get("val_eps"), *self.get("val_epss", ())):
            if isinstance(error, Tensor) and not error.is_leaf:
                memo.setdefault(id(error), error.detach().clone())
        return SourcedInfo(copy.deepcopy(dict(self), memo), self.origin, self.checkpoint)

    def __reduce_ex__(self, protocol: SupportsIndex) -> tuple[Any, ...]:
        if int(protocol) > TORCH_PROTOCOL:
            return dict, (), None, None, iter(self.items())
        # What torch.load lets through: it refuses to call `dict`, and NumPy's scalars need a permission of their own.
        return OrderedDict, (), None, None, ((key, _without_scalars(key, value)) for key, value in self.items())


def _without_scalars(key: str, value: Any) -> Any:
    if key == "val_epss":
        return [_without_scalars("val_eps", error) for error in value]
    if not isinstance(value, np.floating):
        return value
    return torch.tensor(value, device="cpu") if key == "val_eps" else float(value)


def origin_of(info: object) -> Origin | None:
    return info.origin if isinstance(info, SourcedInfo) else None


def read_index_sets(info: Mapping[str, Any]) -> tuple[list[Any], list[Any]]:
    """The left and right sets of each bond, without TnTorch's dummy columns."""
    if not isinstance(info, Mapping) or not {"lsets", "rsets"} <= info.keys():
        found = f"the keys {list(info)}" if isinstance(info, Mapping) else type(info).__name__
        raise ValueError(
            f"info must be a dict with 'lsets' and 'rsets', found {found}. Pass the second result of "
            "tn.cross(..., return_info=True), or info=None to take the pivots from the tensor."
        )
    try:
        left = [np.asarray(rows)[:, 1:] for rows in info["lsets"][1:]]
        return left, [np.asarray(columns)[:, :-1] for columns in info["rsets"][:-1]]
    except (IndexError, TypeError, ValueError) as error:
        raise ValueError(
            f"info's 'lsets' and 'rsets' must be lists of integer matrices ({error}). "
            "Pass the info as cross returned it, or info=None."
        ) from error


def made_for_other_sizes(info: Mapping[str, Any], shape: Sequence[int]) -> bool:
    """Whether `left_locals`, which depend on the mode sizes, show that the cross ran on another grid."""
    for local, rows, size in zip(info.get("left_locals", ()), info["lsets"][1:], shape, strict=False):
        if len(local) == len(rows) and (np.asarray(local) % size != np.asarray(rows)[:, -1]).any():
            return True
    return False


def write_info(
    left: Sequence[Tensor],
    right: Sequence[Tensor],
    shape: Sequence[int],
    origin: Origin,
    checkpoint: Any,
    **figures: Any,
) -> SourcedInfo:
    """An `info` for nested pivots, which `tntorch.cross_forward` accepts."""
    root = empty_prefix(torch.device("cpu"))
    rows, columns = [root, *(s.cpu() for s in left)], [*(s.cpu() for s in right), root]
    left_locals = [
        (positions(longer[:, :-1], shorter) * size + longer[:, -1]).numpy()
        for shorter, longer, size in zip(rows, rows[1:], shape, strict=False)
    ]
    layout = {
        "lsets": [torch.nn.functional.pad(s, (1, 0)).numpy() for s in rows],
        "rsets": [torch.nn.functional.pad(s, (0, 1)).numpy() for s in columns],
        "Rs": np.array([*map(len, rows), 1]),
        "left_locals": left_locals,
    }
    # NumPy's floats are floats, and have the .item() of the tensors that TnTorch puts here.
    numbers = {key: np.float64(value) if isinstance(value, float) else value for key, value in figures.items()}
    return SourcedInfo(layout | numbers, origin.snapshot(), checkpoint)
