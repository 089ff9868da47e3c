"""Random draws of indices, all from one private generator."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .indices import distinct, every_index, extended, positions
from .linalg import apply_left, norm, working_dtype
from .train import WORKSPACE, Core, Train


class Sampler:
    """Draws on one device. `seed=None` takes one number from torch's global generator."""

    def __init__(self, seed: int | torch.Generator | None, device: torch.device) -> None:
        if not isinstance(seed, int):
            seed = int(torch.randint(2**62, (), generator=seed, device=seed.device if seed else "cpu"))
        self.device = device
        self._generator = torch.Generator(device).manual_seed(seed)
        self._dtype = working_dtype(torch.float32, device)

    def copy(self) -> Sampler:
        """A sampler that makes the same draws as this one will."""
        twin = Sampler(0, self.device)
        twin._generator.set_state(self._generator.get_state())
        return twin

    def fractions(self, *size: int) -> Tensor:
        return torch.rand(size, generator=self._generator, dtype=self._dtype, device=self.device)

    def gaussian(self, *size: int, dtype: torch.dtype) -> Tensor:
        return torch.randn(size, generator=self._generator, dtype=dtype, device=self.device)

    def uniform(self, shape: Sequence[int], count: int) -> Tensor:
        """Independent uniform indices: (count, len(shape))."""
        drawn = torch.randint(2**62, (count, len(shape)), generator=self._generator, device=self.device)
        return drawn % torch.tensor(shape, device=self.device)

    def top_up(self, held: Tensor, shape: Sequence[int], total: int) -> Tensor:
        """The distinct rows `held`, then distinct uniform ones, up to `total` or all there are."""
        total = max(total, len(held))
        if math.prod(shape) <= 2 * total:
            pool = every_index(shape, self.device)
            return distinct(torch.cat([held, pool[self.fractions(len(pool)).argsort()]]))[:total]
        while len(held) < total:
            held = distinct(torch.cat([held, self.uniform(shape, 2 * (total - len(held)))]))[:total]
        return held

    def top_up_nested(self, held: Tensor, parents: Tensor, size: int, total: int) -> Tensor:
        """`top_up` among the rows that extend one of `parents` by an index below `size`."""
        local = torch.stack([positions(held[:, :-1], parents), held[:, -1]], 1)
        local = self.top_up(local, [len(parents), size], total)
        return extended(parents, local[:, 0], local[:, 1])

    def by_magnitude(self, train: Train, count: int) -> Tensor:
        """Points drawn in proportion to the squared entries of a right-orthogonal train of unit norm."""
        state, picks = train[0].data.new_ones(count, 1), []
        for core in train:
            step = max(1, WORKSPACE // max(core.size, core.data[0].numel()))
            picks.append(torch.cat([self._next_index(core, part) for part in state.split(step)]))
            state = core.advance(state, picks[-1])
            state = state / norm(state, 1)[:, None]
        return torch.stack(picks, 1)

    def _next_index(self, core: Core, state: Tensor) -> Tensor:
        options = apply_left(state, core.data)
        if core.basis is None:
            return self._choose(_squared(options).sum(2))
        # Drawing the next bond's index first gives the same law for n * s work, not n * s * r.
        bond = self._choose(_squared(options.clone()).sum(1))
        return self._choose(_squared(options[torch.arange(len(state), device=self.device), :, bond] @ core.basis.T))

    def _choose(self, odds: Tensor) -> Tensor:
        """One column for each row; `torch.multinomial` is fifty times slower at this."""
        running = odds.cumsum_(1)
        marks = self.fractions(len(odds), 1) * running[:, -1:]
        return torch.searchsorted(running, marks, right=True)[:, 0].clamp_max(odds.shape[1] - 1)


def _squared(x: Tensor) -> Tensor:
    """In place where it can be, since fresh memory costs more here than the arithmetic."""
    return (x.abs() if x.is_complex() else x).square_()
