"""One checked call of the user's function."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .grid import Grid
from .patch import Selection
from .state import TorchState

FUNCTION_ARGS = ("vectors", "matrix", "scalars")

Chunk = Sequence[Selection]

# What torch, NumPy and Python say when code for one point is given many.
_SCALAR_COMPLAINTS = ("only one element", "to Scalar", "more than one", "scalar", "0-dimensional")


@dataclass(frozen=True)
class GridFunction:
    """The black box, the grid that gives its arguments, and the state of torch in which it was handed over."""

    function: Callable[..., Any]
    grid: Grid
    function_arg: str
    outputs: int | None = None
    detached: bool = False
    state: TorchState = field(default_factory=TorchState.current)

    @property
    def device(self) -> torch.device:
        return self.grid.arrays[0].device

    @property
    def shape(self) -> list[int]:
        """That of the train: the outputs, if they are named, are its last mode."""
        return self.grid.shape if self.outputs is None else [*self.grid.shape, self.outputs]

    @property
    def keeps_graphs(self) -> bool:
        return self.state.grad and not self.detached

    def plainly_differentiable(self) -> bool:
        """Whether it is known, without a call, that the values will carry a graph."""
        plain = self.function_arg != "scalars" and any(array.requires_grad for array in self.grid.arrays)
        return self.keeps_graphs and plain

    def arguments(self, chunk: Chunk, by_mode: bool = False) -> Tensor:
        """A new (count, arity) matrix, column-major if `by_mode`."""
        parts = [self.grid.arguments(points, by_mode) for points in chunk]
        if len(parts) == 1:
            return parts[0]
        return torch.cat([part.T for part in parts], 1).T if by_mode else torch.cat(parts)

    def __call__(self, chunk: Chunk, own_process: bool = True) -> Tensor:
        """The (count, outputs or 1) values, in the dtype that the function gave them. They may be NaN."""
        with self.state.applied(own_process):
            if any(array.requires_grad for array in self.grid.arrays):
                chunk = [points.cloned() for points in chunk]  # a graph cannot hold indices from inference mode
            matrix = self.arguments(chunk, by_mode=self.function_arg == "vectors")
            values = self._checked(self._call(matrix), matrix.shape[0])
        return values.detach() if self.detached else values

    def _call(self, matrix: Tensor) -> Any:
        if self.function_arg == "scalars":
            results = list(itertools.starmap(self.function, matrix.tolist()))
            return torch.stack(results) if all(isinstance(result, Tensor) for result in results) else results
        try:
            if self.function_arg == "matrix":
                return self.function(matrix)
            # Views share one version counter, so changing one in place would break the graph of another.
            return self.function(*(column.clone() for column in matrix.unbind(1)))
        except (TypeError, ValueError, RuntimeError) as error:
            if error.args and any(words in str(error.args[0]) for words in _SCALAR_COMPLAINTS):
                hint = f"function was given {len(matrix)} points at once. If it takes one, pass function_arg='scalars'."
                error.args = (f"{error.args[0]}\n{hint}", *error.args[1:])
            raise

    def _checked(self, output: object, count: int) -> Tensor:
        values = output if isinstance(output, Tensor) else self._as_tensor(output)
        width = self.outputs or 1
        flat = width == 1 and (values.shape == (count,) or (count, values.dim()) == (1, 0))
        if values.shape != (count, width) and not flat:
            raise ValueError(
                f"function returned shape {tuple(values.shape)} for {count} points. {self._advice(values, count)}"
            )
        if values.device != self.device and self.function_arg != "scalars":
            raise ValueError(
                f"function returned values on device {values.device} for arguments on {self.device}. "
                "Return them on the device of the arguments."
            )
        # A copy, since the function may use its output buffer again.
        return values.reshape(count, width).to(self.device, copy=True)

    def _as_tensor(self, output: object) -> Tensor:
        try:
            array = np.array(output, order="C")
        except ValueError:  # ragged
            array = np.array(None)
        if array.dtype.kind not in "biufc":
            raise TypeError(
                f"function returned a {type(output).__name__} that does not hold numbers. "
                "Return a torch tensor or a NumPy array with one number for each point."
            )
        return torch.as_tensor(array, device=self.device)

    def _advice(self, values: Tensor, count: int) -> str:
        if self.outputs is not None:
            return f"With outputs={self.outputs}, return shape ({count}, {self.outputs}), or correct outputs."
        several = values.dim() == 2 and len(values) == count
        other = f"pass outputs={values.shape[1]}" if several else "pass function_arg='scalars' if it takes one point"
        return (
            f"Return one value for each point, in shape ({count},) or ({count}, 1), or {other}. "
            f"Check that function_arg={self.function_arg!r} is how it takes its arguments."
        )

    def refusal(self, chunk: Chunk, values: Tensor) -> ValueError:
        """The error for the first of `values` that is not finite."""
        where, output = (~values.isfinite()).nonzero()[0].tolist()
        index = torch.cat([points.indices() for points in chunk])[where]
        return ValueError(
            f"function returned {values[where, output].item()} at the point "
            f"{tuple(self.arguments(chunk)[where].tolist())}, index {tuple(index.tolist())}. It must be finite on "
            f"the whole grid: guard it there, or leave that point out of {self.grid.argument}."
        )
