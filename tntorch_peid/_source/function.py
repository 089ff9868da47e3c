"""One checked call of the user's function."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from .domain import Domain
from .numbers import as_numbers, stacked
from .patch import Selection
from .state import TorchState, in_forward_mode

FUNCTION_ARGS = ("vectors", "matrix", "scalars", "indices")

Chunk = Sequence[Selection]
Caught = Callable[[Exception], None]  # is given each exception that counts as a failed run

# What torch, NumPy and Python say when code for one point is given many.
_SCALAR_COMPLAINTS = ("only one element", "to Scalar", "more than one", "scalar", "0-dimensional")


NO_FORWARD_MODE = (
    "Forward-mode derivatives do not pass through this call, so the tangent of the function's values would be lost. "
    "Use torch.autograd.grad or backward(), or pass detach_evaluations=True."
)


@dataclass(frozen=True)
class BlackBox:
    """The user's function, and the state of torch in which it was handed over."""

    function: Callable[..., Any]
    function_arg: str
    outputs: int | None = None
    detached: bool = False
    state: TorchState = field(default_factory=TorchState.current)
    skips_failures: bool = False

    @property
    def keeps_graphs(self) -> bool:
        return self.state.grad and not self.detached

    def at(self, arguments: Callable[[], Tensor], own_process: bool = True, caught: Caught = lambda _: None) -> Tensor:
        """The (count, outputs or 1) values, in the dtype that the function gave them. They may be NaN.

        `arguments` makes their (count, arity) matrix, so that this too happens in the caller's state.
        """
        with self.state.applied(own_process):
            matrix = arguments()
            values = self._checked(self._call(matrix, caught), matrix.shape[0], matrix.device)
            if not self.detached and in_forward_mode() and unpack_dual(values).tangent is not None:
                raise ValueError(NO_FORWARD_MODE)
        return values.detach() if self.detached else values

    def _call(self, matrix: Tensor, caught: Caught) -> Any:
        if self.function_arg == "scalars":
            points = matrix.tolist()
            if self.skips_failures:
                return [self._attempt(point, caught) for point in points]
            return list(itertools.starmap(self.function, points))
        try:
            if self.function_arg != "vectors":
                return self.function(matrix)
            # Views share one version counter, so changing one in place would break the graph of another.
            return self.function(*(column.clone() for column in matrix.unbind(1)))
        except (TypeError, ValueError, RuntimeError) as error:
            if error.args and any(words in str(error.args[0]) for words in _SCALAR_COMPLAINTS):
                hint = f"function was given {len(matrix)} points at once. If it takes one, pass function_arg='scalars'."
                error.args = (f"{error.args[0]}\n{hint}", *error.args[1:])
            raise

    def _attempt(self, point: list[float], caught: Caught) -> Any:
        try:
            return self.function(*point)
        except Exception as error:
            caught(error)
            return None

    def _checked(self, output: object, count: int, device: torch.device) -> Tensor:
        values = output if isinstance(output, Tensor) else self._as_tensor(output, count, device)
        width = self.outputs or 1
        flat = width == 1 and (values.shape == (count,) or (count, values.dim()) == (1, 0))
        if values.shape != (count, width) and not flat:
            raise ValueError(
                f"function returned shape {tuple(values.shape)} for {count} points. {self._advice(values, count)}"
            )
        if values.device != device:
            raise ValueError(
                f"function returned values on device {values.device} for arguments on {device}. "
                "Return them on the device of the arguments."
            )
        # A copy, since the function may use its output buffer again.
        return values.reshape(count, width).to(device, copy=True)

    def _as_tensor(self, output: Any, count: int, device: torch.device) -> Tensor:
        results = [None] * count if output is None else output
        if isinstance(results, list) and not self.skips_failures and type(None) in set(map(type, results)):
            raise TypeError(
                "function returned a NoneType that does not hold numbers. Return one for each point; or, if None "
                "stands for a run that has failed, pass on_failure='skip'."
            )
        try:
            if isinstance(results, list) and len(results) == count:
                return stacked(results, self.outputs or 1, device)
            return torch.as_tensor(as_numbers(results), device=device)
        except (TypeError, ValueError) as error:
            raise TypeError(
                f"function returned a {type(output).__name__} that does not hold numbers ({error}). "
                "Return a torch tensor or a NumPy array with one number for each point."
            ) from error

    def _advice(self, values: Tensor, count: int) -> str:
        if self.outputs is not None:
            return f"With outputs={self.outputs}, return shape ({count}, {self.outputs}), or correct outputs."
        several = values.dim() == 2 and len(values) == count
        other = f"pass outputs={values.shape[1]}" if several else "pass function_arg='scalars' if it takes one point"
        return (
            f"Return one value for each point, in shape ({count},) or ({count}, 1), or {other}. "
            f"Check that function_arg={self.function_arg!r} is how it takes its arguments."
        )


@dataclass(frozen=True)
class GridFunction(BlackBox):
    """A black box with the domain that gives its arguments."""

    domain: Domain = field(kw_only=True)

    @property
    def device(self) -> torch.device:
        return self.domain.arrays[0].device

    @property
    def shape(self) -> list[int]:
        """That of the train: the outputs, if they are named, are its last mode."""
        return self.domain.shape if self.outputs is None else [*self.domain.shape, self.outputs]

    @property
    def trains_domain(self) -> bool:
        return any(array.requires_grad for array in self.domain.arrays)

    def plainly_differentiable(self) -> bool:
        """Whether it is known, without a call, that the values will carry a graph."""
        return self.keeps_graphs and self.function_arg != "scalars" and self.trains_domain

    def arguments(self, chunk: Chunk) -> Tensor:
        """A new (count, arity) matrix, column-major for a function of vectors."""
        if self.trains_domain:
            chunk = [points.cloned() for points in chunk]  # a graph cannot hold indices from inference mode
        by_mode = self.function_arg == "vectors"
        parts = [self.domain.arguments(points, by_mode) for points in chunk]
        if len(parts) == 1:
            return parts[0]
        return torch.cat([part.T for part in parts], 1).T if by_mode else torch.cat(parts)

    def no_arguments(self) -> Tensor:
        """The (0, arity) matrix of no points."""
        dtype = torch.long if self.function_arg == "indices" else self.domain.arrays[0].dtype
        return torch.zeros(0, self.domain.arity, dtype=dtype, device=self.device)

    def __call__(self, chunk: Chunk, caught: Caught, own_process: bool = True) -> Tensor:
        return self.at(lambda: self.arguments(chunk), own_process, caught)

    def refusal(self, chunk: Chunk, values: Tensor) -> ValueError:
        """The error for the first of `values` that is not finite."""
        where, output = (~values.isfinite()).nonzero()[0].tolist()
        remedy = f"Pass on_failure='skip' to go on without such points, or leave them out of {self.domain.argument}."
        index = torch.cat([points.indices() for points in chunk])[where]
        return ValueError(
            f"function returned {values[where, output].item()} at the point "
            f"{tuple(self.arguments(chunk)[where].tolist())}, index {tuple(index.tolist())}. {remedy}"
        )
