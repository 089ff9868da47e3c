"""The choices of a run, so that its resume samples the same points whatever the last bits of the algebra are."""

from __future__ import annotations

import hashlib
import zlib

import numpy as np
import torch
from torch import Tensor

from .samples import Samples


class Journal:
    """Each choice is filed under a digest of the run's identity and of all choices before it.

    So a recorded choice is only ever offered in the very situation in which it was made. Without `samples`,
    there is nothing to resume from, and every proposal stands.
    """

    def __init__(self, samples: Samples | None = None, identity: str = "") -> None:
        self._samples, self._history = samples, identity.encode()

    def branch(self, fact: str) -> None:
        """File all later choices under this `fact` too."""
        self._history += fact.encode()

    def decide(self, question: str, proposal: bool) -> bool:
        """`replay` for yes or no."""
        return bool(self.replay(question, torch.tensor([int(proposal)], device="cpu")))

    def replay(self, question: str, proposal: Tensor) -> Tensor:
        """What an earlier run chose here, or else the (count, ...) indices `proposal`, which are then recorded."""
        if self._samples is None:
            return proposal
        key = hashlib.blake2b(self._history + question.encode(), digest_size=16).digest()
        record = self._samples.recall(key)
        if record is None:
            data = proposal.cpu().numpy().astype("<i4").tobytes()
            self._samples.record(key, zlib.compress(data, 1))
        else:
            data = zlib.decompress(record)
            chosen = np.frombuffer(data, "<i4").astype(np.int64).reshape(-1, *proposal.shape[1:])
            proposal = torch.as_tensor(chosen, device=proposal.device)
        self._history = key + data
        return proposal
