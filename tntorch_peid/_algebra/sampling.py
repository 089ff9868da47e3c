"""Random draws of indices, all from one private generator."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from .indices import distinct, every_index, extended, positions
from .linalg import apply_left, lengths, squared_lengths
from .train import DIGIT, IN_CACHE, LEAST_STEP, Core, Train

LATTICE = 1024  # points, from which on they share their next two bits too, so that all gaps are nearly equal
SOBOL_BITS = 30  # that torch's generator gives


class Sampler:
    """Draws on one device. `seed=None` takes one number from torch's global generator."""

    def __init__(self, seed: int | torch.Generator | None, device: torch.device) -> None:
        if not isinstance(seed, int):
            seed = int(torch.randint(2**62, (), generator=seed, device=seed.device if seed else "cpu"))
        self.seed, self.device = seed, device
        self._generator = torch.Generator(device).manual_seed(seed)
        self._dtype = torch.float64

    def fractions(self, *size: int) -> Tensor:
        return torch.rand(size, generator=self._generator, dtype=self._dtype, device=self.device)

    def gaussian(self, *size: int, dtype: torch.dtype) -> Tensor:
        return torch.randn(size, generator=self._generator, dtype=dtype, device=self.device)

    def uniform(self, shape: Sequence[int], count: int) -> Tensor:
        """Independent uniform indices: (count, len(shape))."""
        drawn = torch.randint(2**62, (count, len(shape)), generator=self._generator, device=self.device)
        return drawn % torch.tensor(shape, device=self.device)

    def sobol(self, count: int, d: int) -> Tensor:
        """The first `count` points of Sobol's sequence in [0, 1)^d, under a random digital shift."""
        digits = _sobol_digits(1 << (count - 1).bit_length(), d)[:count].to(self.device)
        shift = torch.randint(2**SOBOL_BITS, (d,), generator=self._generator, device=self.device)
        return (digits ^ shift).to(self._dtype).div(2**SOBOL_BITS)

    def stratified(self, shape: Sequence[int], count: int) -> Tensor:
        """`uniform`, but evenly over the first modes. On the bits of a coordinate, that leaves no wide gap."""
        points, cells = self.uniform(shape, count), 1
        places = (torch.randperm(count, generator=self._generator, device=self.device) + self.fractions(1)) / count
        for k, size in enumerate(shape):
            if cells >= count * (DIGIT if count >= LATTICE else 1):
                break
            cells *= size
            points[:, k] = (places * cells).long() % size
        return points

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

    def by_magnitude(self, train: Train, count: int, power: float = 1.0) -> Tensor:
        """Points drawn in proportion to the squared entries of a right-orthogonal train of unit norm.

        A `power` below 1 flattens the odds of each index, and so reaches further into the tails.
        """
        return self.endings(train, {0: train[0].data.new_ones(count, 1)}, power)[0]

    def endings(self, train: Train, starts: Mapping[int, Tensor], power: float = 1.0) -> list[Tensor]:
        """`by_magnitude` for each k of `starts`: the indices from mode k on, for each of the states before core k."""
        first = min(starts)
        state, picks, rows = starts[first][:0], [], {}
        for k, core in enumerate(train[first:], first):
            if k in starts:
                rows[k] = slice(len(state), len(state) + len(starts[k]))
                state = torch.cat([state, starts[k]])
            count, width = state.shape[0], max(core.size, core.data.shape[1] * core.rank)
            step = max(LEAST_STEP, 2 * IN_CACHE // width)
            drawn = [self._next(core, part, power) for part in (state.split(step) if count > step else [state])]
            index, state = map(torch.cat, zip(*drawn, strict=True)) if count > step else drawn[0]
            picks.append(index)
            state = state / lengths(state, 1)[:, None]
        table = torch.nn.utils.rnn.pad_sequence(picks)
        return [table[rows[k], k - first :] for k in starts]

    def _next(self, core: Core, state: Tensor, power: float) -> tuple[Tensor, Tensor]:
        """An index for each row of `state`, and the state after it."""
        options = apply_left(state, core.data)
        if core.basis is None:
            odds = squared_lengths(options)
        else:
            # Drawing the next bond's index first gives the same law for n * s work, not n * s * r.
            bond = self.choose(_squared(options.clone()).sum(1))[:, None].expand(-1, options.shape[1], 1)
            odds = _squared(options.gather(2, bond)[:, :, 0] @ core.basis.T)
        index = self.choose(odds if power == 1 else odds.log_().mul_(power).exp_())[:, 0]  # `pow` is slower
        return index, core.picked(options, index)

    def choose(self, odds: Tensor, count: int = 1) -> Tensor:
        """`count` columns for each row of `odds`, which it overwrites. `torch.multinomial` is far slower."""
        running = odds.cumsum_(1)
        marks = self.fractions(odds.shape[0], count) * running[:, -1:]
        return torch.searchsorted(running, marks, right=True).clamp_max(odds.shape[1] - 1)


def arcsine(fractions: Tensor) -> Tensor:
    """The quantiles of the arcsine law on [0, 1], which crowds at both ends."""
    return (math.pi / 2 * fractions).sin().square()


@functools.lru_cache(maxsize=4)
def _sobol_digits(count: int, d: int) -> Tensor:
    with torch.device("cpu"):
        return torch.quasirandom.SobolEngine(d).draw(count, dtype=torch.float64).mul(2**SOBOL_BITS).int()


def _squared(x: Tensor) -> Tensor:
    """In place where it can be, since fresh memory costs more here than the arithmetic."""
    return (x.abs() if x.is_complex() else x).square_()
