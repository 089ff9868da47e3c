"""The settings of torch that the user's function must see wherever it runs, and that our algebra must not."""

from __future__ import annotations

import functools
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import ParamSpec, TypeVar

import torch

AUTOCAST_DEVICES = ("cpu", "cuda", "mps", "xpu")

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def _autocasts() -> tuple[tuple[str, torch.dtype], ...]:
    return tuple((kind, torch.get_autocast_dtype(kind)) for kind in AUTOCAST_DEVICES if torch.is_autocast_enabled(kind))


def in_forward_mode() -> bool:
    """Whether this is inside `forward_ad.dual_level`."""
    return bool(torch.autograd.forward_ad._current_level >= 0)


def in_transform() -> bool:
    """Whether this is inside `grad`, `vmap` or another transform of `torch.func`."""
    return torch._C._are_functorch_transforms_active()


def require_no_transform() -> None:
    if in_transform():
        raise ValueError(
            "This call cannot run inside torch.func.grad, vmap, jvp or their like, since it chooses its points by "
            "the function's values. Call it outside, and use torch.autograd.grad or backward() on its result."
        )


@dataclass(frozen=True)
class TorchState:
    dtype: torch.dtype
    device: torch.device
    grad: bool
    inference: bool
    autocasts: tuple[tuple[str, torch.dtype], ...]

    @classmethod
    def current(cls) -> TorchState:
        modes = torch.is_grad_enabled(), torch.is_inference_mode_enabled()
        return cls(torch.get_default_dtype(), torch.get_default_device(), *modes, _autocasts())

    @contextmanager
    def applied(self, own_process: bool) -> Iterator[None]:
        """Put this thread in the state, and back afterwards. The caller's `own_process` has its dtype already."""
        with ExitStack() as stack:
            if not own_process:
                stack.enter_context(_worker_dtype.held_at(self.dtype))
            if self.device != torch.get_default_device():
                stack.enter_context(self.device)
            if self.inference != torch.is_inference_mode_enabled():
                stack.enter_context(torch.inference_mode(self.inference))
            if self.grad != torch.is_grad_enabled():
                stack.enter_context(torch.set_grad_enabled(self.grad))
            for kind, _ in _autocasts():
                stack.enter_context(torch.autocast(kind, enabled=False))
            for kind, dtype in self.autocasts:
                stack.enter_context(torch.autocast(kind, dtype))
            yield


class _SharedDtype:
    """The default dtype belongs to a whole process, so a worker's threads share it, and the last restores it."""

    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._users, self._own = 0, torch.float32

    @contextmanager
    def held_at(self, dtype: torch.dtype) -> Iterator[None]:
        with self._changed:
            self._changed.wait_for(lambda: not self._users or torch.get_default_dtype() == dtype)
            if not self._users:
                self._own = torch.get_default_dtype()
                torch.set_default_dtype(dtype)
            self._users += 1
        try:
            yield
        finally:
            with self._changed:
                self._users -= 1
                if not self._users:
                    torch.set_default_dtype(self._own)
                    self._changed.notify_all()


_worker_dtype = _SharedDtype()


@contextmanager
def plain_algebra() -> Iterator[None]:
    """No autocast, and tensors that can be changed in place later. The grad mode stays."""
    now = TorchState.current()
    with TorchState(now.dtype, now.device, now.grad, False, ()).applied(own_process=True):
        yield


def without_autocast(call: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """For entry points that never call a function of the user's."""

    @functools.wraps(call)
    def plain(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with plain_algebra():
            return call(*args, **kwargs)

    return plain
