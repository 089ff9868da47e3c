"""The choices of a run, so that its resume samples the same points whatever the last bits of the algebra are."""

from __future__ import annotations

import hashlib
import zlib

import numpy as np
import torch
from torch import Tensor

from .cache import Cache

EXHAUSTED = "exhausted"


class Journal:
    """Each choice is filed under a digest of the run's identity and of all choices before it.

    So a recorded choice is only ever offered in the very situation in which it was made. Without a `cache`,
    there is nothing to resume from, and every proposal stands.
    """

    def __init__(self, cache: Cache | None = None, identity: str = "") -> None:
        """The `identity` is equal for runs that make the same choices.

        Once its budget has cut a run short, the next one gets that anew, and so chooses anew.
        """
        self.cached_before = 0 if cache is None else _listed_at_first_start(cache, identity)
        while cache is not None and cache.recall(_key(identity.encode(), EXHAUSTED)) is not None:
            identity += " again"
        self.identity, self._cache, self._history = identity, cache, identity.encode()

    def note_exhausted(self) -> None:
        """Its budget has cut this run short."""
        if self._cache is not None:
            self._cache.record(_key(self.identity.encode(), EXHAUSTED), zlib.compress(b""))
            self._cache.commit()

    def decide(self, question: str, proposal: bool) -> bool:
        """`replay` for yes or no."""
        return bool(self.number(question, int(proposal)))

    def number(self, question: str, proposal: int) -> int:
        """`replay` for one number."""
        if self._cache is None:
            return proposal
        return int(self.replay(question, torch.tensor([proposal], device="cpu")))

    def replay(self, question: str, proposal: Tensor) -> Tensor:
        """What an earlier run chose here, or else the (count, ...) indices `proposal`, which are then recorded."""
        if self._cache is None:
            return proposal
        key = _key(self._history, question)
        record = self._cache.recall(key)
        if record is None:
            data = proposal.cpu().numpy().astype("<i4").tobytes()
            self._cache.record(key, zlib.compress(data, 1))
        else:
            data = zlib.decompress(record)
            chosen = np.frombuffer(data, "<i4").astype(np.int64).reshape(-1, *proposal.shape[1:])
            proposal = torch.as_tensor(chosen, device=proposal.device)
        self._history = key + data
        return proposal


def _listed_at_first_start(cache: Cache, identity: str) -> int:
    """How many points the `cache` had when the first run of this `identity` began. Only those may sway a choice."""
    key = _key(identity.encode(), "cached before")
    if (record := cache.recall(key)) is None:
        cache.record(key, record := zlib.compress(cache.listed.to_bytes(4, "little")))
    return int.from_bytes(zlib.decompress(record), "little")


def _key(history: bytes, question: str) -> bytes:
    return hashlib.blake2b(history + question.encode(), digest_size=16).digest()
