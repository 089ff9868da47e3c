"""One checked call of the user's function."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .grid import Grid
from .patch import Patch


@dataclass(frozen=True)
class GridFunction:
    """The black box, and the grid that gives its arguments."""

    function: Callable[..., Any]
    grid: Grid
    function_arg: str

    @property
    def device(self) -> torch.device:
        return self.grid.arrays[0].device

    def plainly_differentiable(self) -> bool:
        """Whether it is known, without a call, that the values will carry a graph."""
        return torch.is_grad_enabled() and any(array.requires_grad for array in self.grid.arrays)

    def __call__(self, patch: Patch) -> Tensor:
        """The finite values on `patch`, flat, in the dtype that the function gave them."""
        if self.function_arg == "matrix":
            output = self.function(self.grid.arguments(patch, by_mode=False))
        else:
            matrix = self.grid.arguments(patch, by_mode=True)
            # Views share one version counter, so changing one in place would break the graph of another.
            output = self.function(*(column.clone() for column in matrix.unbind(1)))
        values = self._as_vector(output, patch.count)
        if not values.isfinite().all():
            where = int((~values.isfinite()).nonzero()[0])
            arguments = self.grid.arguments(patch, by_mode=False)[where].tolist()
            raise ValueError(
                f"function returned {values[where].item()} at the point {tuple(arguments)}, index "
                f"{tuple(patch.indices()[where].tolist())}. It must be finite on the whole grid: guard it there, "
                f"or leave that point out of {self.grid.argument}."
            )
        return values

    def _as_vector(self, output: object, count: int) -> Tensor:
        if isinstance(output, Tensor):
            values = output
        else:
            array = np.array(output, order="C")
            if array.dtype.kind not in "biufc":
                raise TypeError(
                    f"function returned a {type(output).__name__} that does not hold numbers. "
                    "Return a torch tensor or a NumPy array with one number for each point."
                )
            values = torch.as_tensor(array, device=self.device)
        if values.shape not in ((count,), (count, 1)) and (count, values.dim()) != (1, 0):
            raise ValueError(
                f"function returned shape {tuple(values.shape)} for {count} points. Return one value for each point, "
                f"in shape ({count},) or ({count}, 1), and check that function_arg={self.function_arg!r} is how it "
                "takes its arguments."
            )
        if values.device != self.device:
            raise ValueError(
                f"function returned values on device {values.device} for arguments on {self.device}. "
                "Return them on the device of the arguments."
            )
        # A copy, since the function may use its output buffer again.
        return values.reshape(count).clone()
