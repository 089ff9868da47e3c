"""Running chunks, here or on an executor."""

from __future__ import annotations

import functools
import io
import os
import pickle
import threading
import traceback
import uuid
from collections import deque
from collections.abc import Callable, Collection, Iterable
from concurrent.futures import FIRST_COMPLETED, Executor, Future, as_completed, wait
from contextlib import suppress
from typing import Any, Generic, NamedTuple, TypeVar

import torch
from torch import Tensor

from .dask import DaskWorkers
from .function import BlackBox, Chunk, GridFunction

IN_FLIGHT = 64  # bounds the memory of waiting jobs; two for each worker, if that is more
ASSUMED_WORKERS = 8  # too many costs a few round trips, too few leaves workers idle

Content = TypeVar("Content")
Label = TypeVar("Label")

_abandoned: deque[str] = deque(maxlen=1000)  # on a worker, the requests whose jobs need not start
_forked = threading.Event()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forked.set)


class _Parcel(Generic[Content]):
    """Knows whether it was serialised on its way, and keeps tensors out of torch's shared memory."""

    def __init__(self, content: Content, crossed: bool = False) -> None:
        self.content, self.crossed = content, crossed

    def __reduce__(self) -> tuple[Any, ...]:
        file = io.BytesIO()
        _Packer(file).dump(self.content)
        return _unpack, (file.getvalue(),)

    def __dask_tokenize__(self) -> str:
        return uuid.uuid4().hex


class _Packer(pickle.Pickler):
    def reducer_override(self, item: Any) -> Any:
        """Plain CPU tensors travel as arrays, which pickle faster, and without the base of a view."""
        if type(item) is Tensor and item.is_cpu and not item.requires_grad and item.dtype != torch.bfloat16:
            return torch.from_numpy, (item.numpy(force=True),)
        return NotImplemented


def _unpack(data: bytes) -> _Parcel[Any]:
    return _Parcel(pickle.loads(data), crossed=True)


class _Sealed:
    """Holds the function, so that Dask neither hashes it nor looks inside."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function

    def __dask_tokenize__(self) -> str:
        return uuid.uuid4().hex


def _same(sealed: _Sealed) -> _Sealed:
    return sealed


class Job(NamedTuple):
    """A chunk with its domain, or else the chunk's arguments."""

    settings: dict[str, Any]
    points: Chunk | Tensor
    request: str


class Answer(NamedTuple):
    values: Tensor
    lost_graph: bool
    exception: Exception | None  # the first that counted as a failed run


def _evaluate(sealed: _Sealed, parcel: _Parcel[Job]) -> _Parcel[Answer]:
    """What a worker runs."""
    if parcel.crossed and _forked.is_set():
        torch.set_num_threads(1)  # OpenMP's thread pool does not survive a fork, and would hang
    settings, points, request = parcel.content
    if request in _abandoned:
        raise RuntimeError("The request that this job belongs to has failed.")
    first: list[Exception] = []

    def caught(error: Exception) -> None:
        if not first:
            first.append(_portable(error) if parcel.crossed else error)

    if isinstance(points, Tensor):
        values = BlackBox(sealed.function, **settings).at(points.clone, not parcel.crossed, caught)
    else:
        values = GridFunction(sealed.function, **settings)(points, caught, not parcel.crossed)
    lost_graph = parcel.crossed and values.requires_grad
    return _Parcel(Answer(values.detach() if parcel.crossed else values, lost_graph, next(iter(first), None)))


def _portable(error: Exception) -> Exception:
    """A copy that pickle can carry, with the traceback as a note."""
    try:
        twin: Exception = pickle.loads(pickle.dumps(error))
    except Exception:  # as for a class whose constructor takes other arguments than it stores
        twin = RuntimeError(f"{type(error).__name__}: {error}")
    twin.__notes__ = ["".join(["On the worker:\n", *traceback.format_tb(error.__traceback__)])]
    return twin


def _abandon(request: str) -> None:
    _abandoned.append(request)


class Workers:
    """Where one call's function runs. `Executor` does not say how large it is, so this knows the common kinds."""

    def __init__(self, function: BlackBox, executor: Executor | None) -> None:
        self._function, self._executor = function, executor
        self._settings = {name: value for name, value in vars(function).items() if name not in ("function", "domain")}
        self._dask = DaskWorkers.of(executor)
        self.first_exception: Exception | None = None  # of those that counted as failed runs

    @functools.cached_property
    def count(self) -> int:
        if self._executor is None:
            return 0
        if self._dask is not None:
            return sum(self._dask.slots().values()) or ASSUMED_WORKERS
        known = getattr(self._executor, "_max_workers", 0) or getattr(self._executor, "num_workers", 0)
        return int(known or ASSUMED_WORKERS)

    @functools.cached_property
    def _sealed(self) -> Any:
        sealed = _Sealed(self._function.function)
        # A task, not scattered data: the scheduler can then give it to a new worker when the others have died.
        return sealed if self._dask is None else self._dask.submit(_same, sealed)

    def _caught(self, error: Exception | None) -> None:
        if self.first_exception is None:
            self.first_exception = error

    def _collect(self, future: Future[_Parcel[Answer]]) -> Tensor:
        values, lost_graph, exception = future.result().content
        if lost_graph:
            raise ValueError(
                "The function's values require a gradient, but executor runs it in another process, and a graph cannot "
                "come back from there. Use a ThreadPoolExecutor or no executor, or call under torch.no_grad()."
            )
        self._caught(exception)
        return values

    def _job(self, function: GridFunction, chunk: Chunk, request: str) -> Job:
        """The smaller of two ways to name the points."""
        domain = function.domain
        shorter = sum(map(len, chunk)) * domain.arity < sum(array.numel() for array in domain.arrays)
        if not domain.is_portable or (shorter and not function.trains_domain):
            return Job(self._settings, function.arguments(chunk), request)
        return Job(self._settings | {"domain": domain}, chunk, request)

    def _withdraw(self, futures: Collection[Future[Any]], request: str, salvage: bool) -> list[Future[Any]]:
        """Keep the jobs that have not started from doing so. Gives the futures that may still bring values."""
        if self._dask is not None and salvage and futures:
            # Dask's futures never report "running", and cancelling one drops its result.
            with suppress(OSError):
                self._dask.run(_abandon, request)
                return list(futures)
        return [future for future in futures if not future.cancel()]

    def run(
        self,
        function: GridFunction,
        chunks: Iterable[tuple[Label, Chunk]],
        receive: Callable[[Label, Chunk, Tensor], None],
        salvage: bool,
    ) -> None:
        """Hand each chunk's values to `receive` as they arrive. With `salvage`, a failure waits for running chunks."""
        if self._executor is None:
            for label, chunk in chunks:
                receive(label, chunk, function(chunk, self._caught))
            return
        pending: dict[Future[Any], tuple[Label, Chunk]] = {}
        request = uuid.uuid4().hex

        def receive_some() -> None:
            for future in wait(pending, return_when=FIRST_COMPLETED).done:
                receive(*pending.pop(future), self._collect(future))

        try:
            for label, chunk in chunks:
                job = _Parcel(self._job(function, chunk, request))
                pending[self._executor.submit(_evaluate, self._sealed, job)] = label, chunk
                if len(pending) >= max(IN_FLIGHT, 2 * self.count):
                    receive_some()
            while pending:
                receive_some()
        finally:
            started = self._withdraw(pending, request, salvage)
            for future in as_completed(started) if salvage else ():
                if not future.cancelled() and future.exception() is None:
                    with suppress(ValueError):  # the first failure is the one to report
                        receive(*pending[future], self._collect(future))
