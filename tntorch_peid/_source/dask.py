"""The part of a Dask cluster that an executor may use. Dask is known by its methods alone, and never imported."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from typing import Any, NamedTuple

RESTRICTIONS = "workers", "resources", "allow_other_workers"  # the arguments of `get_executor` that place a task


class DaskWorkers(NamedTuple):
    client: Any
    restrictions: dict[str, Any]

    @classmethod
    def of(cls, executor: Executor | None) -> DaskWorkers | None:
        client, options = getattr(executor, "_client", None), getattr(executor, "_kwargs", {})
        if not hasattr(client, "nthreads"):
            return None
        return cls(client, {name: options[name] for name in RESTRICTIONS if options.get(name) is not None})

    def slots(self) -> dict[str, int]:
        """By the address of each worker that may run the tasks, how many it runs at once."""
        wanted, needs = self.restrictions.get("workers"), self.restrictions.get("resources", {})
        if wanted is None and not needs:
            return dict(self.client.nthreads())
        names = wanted if isinstance(wanted, Iterable) and not isinstance(wanted, str) else [wanted]
        names = {_without_scheme(name) for name in names}
        found = {}
        for address, worker in self._workers().items():
            if wanted is None or names & {_without_scheme(own) for own in (address, worker["name"], worker["host"])}:
                room = (worker["resources"].get(name, 0) // amount for name, amount in needs.items() if amount)
                found[address] = int(min([worker["nthreads"], *room]))
        return {address: count for address, count in found.items() if count}

    def submit(self, task: Callable[..., Any], *arguments: Any) -> Any:
        return self.client.submit(task, *arguments, pure=False, **self.restrictions)

    def run(self, task: Callable[..., Any], *arguments: Any) -> None:
        """At once, on each of these workers."""
        addresses = None if self.restrictions.get("allow_other_workers") else list(self.slots())
        self.client.run(task, *arguments, workers=addresses, on_error="ignore")

    def _workers(self) -> dict[str, Any]:
        try:
            info = self.client.scheduler_info(n_workers=-1)
        except TypeError:  # older releases list all workers, and know no such argument
            info = self.client.scheduler_info()
        return dict(info["workers"])


def _without_scheme(name: object) -> str:
    return str(name).split("://")[-1]
