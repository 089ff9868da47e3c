"""Running chunks, here or on an executor."""

from __future__ import annotations

import io
import os
import pickle
import threading
from collections.abc import Generator, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor

from .function import GridFunction
from .patch import Patch

IN_FLIGHT = 64  # or two for each worker, if that is more
ASSUMED_WORKERS = 8

Content = TypeVar("Content")
Label = TypeVar("Label")

_forked = threading.Event()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forked.set)


@dataclass
class _Parcel(Generic[Content]):
    """Knows whether it was serialised on its way, and keeps tensors out of torch's shared memory."""

    content: Content
    crossed: bool = False

    def __reduce__(self) -> tuple[Any, ...]:
        file = io.BytesIO()
        _Packer(file).dump(self.content)
        return _unpack, (file.getvalue(),)


class _Packer(pickle.Pickler):
    def reducer_override(self, item: Any) -> Any:
        """Plain CPU tensors travel as arrays, which pickle faster, and without the base of a view."""
        if type(item) is Tensor and item.is_cpu and not item.requires_grad and item.dtype != torch.bfloat16:
            return torch.from_numpy, (item.numpy(force=True),)
        return NotImplemented


def _unpack(data: bytes) -> _Parcel[Any]:
    return _Parcel(pickle.loads(data), crossed=True)


def _evaluate(function: Any, function_arg: str, job: _Parcel[Any], grad_enabled: bool) -> _Parcel[tuple[Tensor, bool]]:
    """What a worker runs. Gives the values, and whether they lost a graph."""
    if job.crossed and _forked.is_set():
        torch.set_num_threads(1)  # OpenMP's thread pool does not survive a fork, and would hang
    grid, patch = job.content
    with torch.set_grad_enabled(grad_enabled):
        values = GridFunction(function, grid, function_arg)(patch)
    return _Parcel((values.detach() if job.crossed else values, job.crossed and values.requires_grad))


def _collect(future: Future[_Parcel[tuple[Tensor, bool]]]) -> Tensor:
    values, lost_graph = future.result().content
    if lost_graph:
        raise ValueError(
            "The function's values require a gradient, but executor runs it in another process, and a graph cannot "
            "come back from there. Use a ThreadPoolExecutor or no executor, or call under torch.no_grad()."
        )
    return values


def count_workers(executor: Executor) -> int:
    """How many workers there are. `Executor` has no public way to ask, so this knows the common kinds."""
    client: Any = getattr(executor, "_client", None)  # Dask
    if hasattr(client, "nthreads"):
        return sum(client.nthreads().values()) or ASSUMED_WORKERS
    return int(getattr(executor, "_max_workers", 0) or getattr(executor, "num_workers", 0) or ASSUMED_WORKERS)


def run(
    function: GridFunction, chunks: Iterable[tuple[Label, Patch]], executor: Executor | None, workers: int
) -> Generator[tuple[Label, Tensor], None, None]:
    """The values of each labelled chunk, in the order of their arrival."""
    if executor is None:
        yield from ((label, function(patch)) for label, patch in chunks)
        return
    pending: dict[Future[Any], Label] = {}
    most = max(IN_FLIGHT, 2 * workers)

    def arrivals() -> Iterator[tuple[Label, Tensor]]:
        done = wait(pending, return_when=FIRST_COMPLETED).done
        # Failures last, so that finished work still reaches the cache.
        for future in sorted(done, key=lambda future: future.cancelled() or future.exception() is not None):
            yield pending.pop(future), _collect(future)

    try:
        for label, patch in chunks:
            if len(pending) >= most:
                yield from arrivals()
            job = _Parcel((function.grid, patch))
            arguments = function.function, function.function_arg, job, torch.is_grad_enabled()
            pending[executor.submit(_evaluate, *arguments)] = label
        while pending:
            yield from arrivals()
    finally:
        for future in pending:
            future.cancel()
