"""Matrix PEID: CUR approximations, with each of the paper's middle factors."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .._adapter.formats import read_dense
from .._algebra.linalg import ROUNDOFFS, cutoff, norm, pseudo_inverse
from .._algebra.sampling import Sampler
from .._source.domain import AxesDomain
from .._source.function import GridFunction
from .._source.memo_source import MemoSource
from .._source.patch import Patch
from .._source.runner import Runner
from .._source.state import TorchState, plain_algebra
from .inputs import Given, grid_function
from .options import Seed, checked_seed, one_of, whole_number
from .pivots import checked_rows

MIDDLES = ("direct", "orthogonal", "aca", "qdeim", "random")
TRIED_ROWS = 4  # random rows tried before a residual of zero is believed


def cur(
    matrix: Any,
    rank: int | None = None,
    *,
    domain: Any = None,
    pivots: tuple[Any, Any] | None = None,
    middle: str = "aca",
    oversampling: int = 0,
    samples: int = 50,
    seed: Seed = None,
) -> tuple[Tensor, Tensor, Tensor]:
    """Factors with `C @ U @ R` close to an (m, n) matrix A, from some of its rows and columns.

    Args:
        matrix: A torch tensor or NumPy array, or a function of two (P,) vectors of coordinates.
        rank: The number of pivots that adaptive cross approximation (ACA) picks; at most min(m, n) are used.
        domain: For a function, its two axes, each a vector of nodes or an int.
        pivots: In place of `rank`, a pair of index vectors: the rows and the columns.
        middle: How U is built. "direct" is pinv(C) A pinv(R), for the columns and rows as they are. The others
            make C and R orthonormal first. "orthogonal" then projects all of A. The oblique projections read
            only a submatrix: "aca" at the chosen rows and columns, "qdeim" at the best-conditioned ones, and
            "random" at uniform ones.
        oversampling: The uniform rows, and columns, added to the pivots, as far as there are any.
        samples: The rows, and columns, that `middle="random"` draws; no fewer than the rank are drawn.
        seed: An int or a `torch.Generator`. The default, None, follows `torch.manual_seed`.

    Returns:
        C of shape (m, k), U of shape (k, l) and R of shape (l, n), where k columns and l rows were chosen.
        They have the dtype and device of the matrix's entries, and no graph.

    Raises:
        TypeError, ValueError: If an argument is malformed, not exactly one of `rank` and `pivots` is given,
            an entry is not finite, or the work would pass the memory limit.
    """
    one_of(middle, "middle", MIDDLES)
    extra, samples = whole_number(oversampling, "oversampling", 0), whole_number(samples, "samples", 1)
    if (rank is None) == (pivots is None):
        raise ValueError(f"Found rank={rank!r} and pivots={pivots!r}. Pass exactly one of the two.")
    state = replace(TorchState.current(), grad=False)
    with plain_algebra():
        return _cur(_Entries(matrix, domain, state), rank, pivots, middle, (extra, samples), seed)


def _cur(
    entries: _Entries, rank: Any, pivots: Any, middle: str, counts: tuple[int, int], seed: Seed
) -> tuple[Tensor, Tensor, Tensor]:
    extra, samples = counts
    sampler, shape = Sampler(checked_seed(seed), entries.source.grid.device), entries.source.grid.shape
    given = None if pivots is None else _given(pivots, shape, sampler.device)
    count = max(map(len, given)) if given else min(whole_number(rank, "rank", 1), *shape)
    held = (
        math.prod(shape) if middle in ("direct", "orthogonal") else min((count + extra) * sum(shape), math.prod(shape))
    )
    entries.source.memory.require_samples(held, "Lower rank or oversampling, use an oblique middle")

    def topped_up(index: Tensor, size: int, total: int) -> Tensor:
        return sampler.top_up(index[:, None], [size], total)[:, 0]

    chosen = given or _aca(entries, count, sampler)
    rows, columns = (topped_up(i, n, (len(i) if given else count) + extra) for i, n in zip(chosen, shape, strict=True))
    c, r = entries(None, columns), entries(rows, None)
    if middle != "direct":
        c, r = torch.linalg.qr(c).Q, torch.linalg.qr(r.mH).Q.mH
    if middle == "qdeim":
        rows, columns = _qdeim(c), _qdeim(r.mH)
    elif middle == "random":
        rows, columns = (topped_up(rows[:0], n, max(samples, c.shape[1], len(r))) for n in shape)
    if middle == "direct":
        precision = cutoff(ROUNDOFFS * entries.source.precision.eps)
        u = pseudo_inverse(c, precision) @ entries(None, None) @ pseudo_inverse(r, precision)
    elif middle == "orthogonal":
        u = c.mH @ entries(None, None) @ r.mH
    else:
        u = pseudo_inverse(c[rows]) @ entries(rows, columns) @ pseudo_inverse(r[:, columns])
    as_result = entries.source.runner.as_result
    return as_result(c), as_result(u), as_result(r)


class _Entries:
    """Submatrices of an array or of a function, in the working dtype."""

    def __init__(self, matrix: Any, domain: Any, state: TorchState) -> None:
        if callable(matrix):
            if domain is None:
                raise ValueError("matrix is a function, but domain is None. Pass its two axes as domain=[x, y].")
            sampled = grid_function(Given(matrix, domain, None, "vectors").fresh_origin(), state)
        else:
            if domain is not None:
                raise ValueError("domain was given, but matrix is no function. Leave domain out.")
            dense = read_dense(matrix, "matrix")
            grid = AxesDomain([torch.arange(n, device=dense.device) for n in dense.shape])
            sampled = GridFunction(lambda i, j: dense[i, j], "vectors", state=state, domain=grid)
        if len(sampled.domain.shape) != 2:
            raise ValueError(f"matrix has shape {sampled.domain.shape}. Pass two modes, or use peid_cross for more.")
        self.source, self._dear = MemoSource.of(Runner(sampled), sampled), callable(matrix)

    @torch.no_grad()
    def __call__(self, rows: Tensor | None, columns: Tensor | None) -> Tensor:
        """None stands for all."""
        (m, n), device = self.source.grid.shape, self.source.grid.device
        rows = torch.arange(m, device=device) if rows is None else rows
        nothing = rows.new_zeros(1, 0)
        sample = self.source.sample if self._dear else self.source.sample_anew
        return sample([Patch.block(rows[:, None], n if columns is None else columns, nothing)])[0][:, :, 0]


def _given(pivots: Any, shape: Sequence[int], device: torch.device) -> list[Tensor]:
    if not isinstance(pivots, Sequence) or len(pivots) != 2:
        raise TypeError(f"pivots must be a pair, found {pivots!r}. Pass (rows, columns), two vectors of indices.")
    sets = [checked_rows(index, None, name) for index, name in zip(pivots, ("for rows", "for columns"), strict=True)]
    for index, size in zip(sets, shape, strict=True):
        if index.max() >= size:
            raise ValueError(f"pivots hold {int(index.max())}, out of range for shape {shape}. Count indices from 0.")
    return [index[:, 0].to(device) for index in sets]


def _aca(entries: _Entries, rank: int, sampler: Sampler) -> list[Tensor]:
    """Up to `rank` rows and columns, each pair found by a rook's search of the residual from a few random rows."""
    m, n = entries.source.grid.shape
    rows = columns = torch.zeros(0, dtype=torch.long, device=sampler.device)
    for step in range(rank):
        probes = sampler.top_up(rows[:, None], [m], step + TRIED_ROWS)[step:, 0]
        values = entries(probes, None)
        if not step:
            left, right = values.new_zeros(m, 0), values.new_zeros(0, n)
        residual = values - left[probes] @ right
        for _ in range(2):
            j = residual.abs().amax(0).index_fill(0, columns, -1).argmax()[None]
            column = entries(None, j) - left @ right[:, j]
            i = column.abs().index_fill(0, rows, -1).argmax(0)
            residual = entries(i, None) - left[i] @ right
        if column[i] == 0:
            break
        left, right = torch.cat([left, column / column[i]], 1), torch.cat([right, residual])
        rows, columns = torch.cat([rows, i]), torch.cat([columns, j])
    return [rows, columns]


def _qdeim(basis: Tensor) -> Tensor:
    """The rows that QR with column pivoting picks from the transposed basis. Torch has no pivoted QR."""
    picks = []
    for _ in range(basis.shape[1]):
        length, row = norm(basis, 1).max(0)
        direction = basis[row, None] / length
        basis = basis - basis @ direction.mH @ direction
        picks.append(row)
    return torch.stack(picks)
