"""Alternating least squares on scattered points, with shrinkage of each core's mode.

The residuals are computed once in double precision. Their corrections need few digits, and are in single precision.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from ..._algebra.linalg import apply_left, left_singular, norm, pseudo_inverse
from ..._algebra.train import Core, Train, right_orthogonal
from ..._source.source import Source
from .design import Batch, batch_size
from .points import KEPT_MODES, Interface, last, matrices, single
from .systems import LEAST_DIRECT_DAMPING, Problem, System, size_of, solved_rank, steepest_descent

UNDERSTATED = 1.2  # the factor by which the residuals of a fit understate the variance
LEAST_KEPT = 0.02  # of a direction that is shrunk, so that a weak one can still grow in later passes


class Solver(NamedTuple):
    """How the least squares are solved."""

    step: Callable[[Problem], tuple[Tensor, float]] = steepest_descent  # for one core
    passes: int = 10  # at most
    gain: float = 1.04  # the factor by which a pass must lower the residual for another to follow


class Fit(NamedTuple):
    """A train, and its weighted (P, outputs) residuals on some batches."""

    train: Train  # right-orthogonal
    batches: Sequence[Batch]
    residuals: Sequence[Tensor]  # over their root mean square, in single precision
    size: float  # that root mean square

    @classmethod
    def of(cls, train: Train, batches: Sequence[Batch]) -> Fit:
        """Return `train` as it stands, with its residuals."""
        train = right_orthogonal(train)
        residuals = [_residual(_with_outputs(train, batch), batch) for batch in batches]
        size = size_of(residuals)
        return cls(train, batches, [single(own / (size or 1)) for own in residuals], size)

    @property
    def size_of_values(self) -> float:
        return size_of([batch.values for batch in self.batches])

    def worst(self) -> tuple[Tensor, float]:
        """Return the (1, d) point that has the largest residual, and its share of the sum of their squares."""
        batch, own = max(zip(self.batches, self.residuals, strict=True), key=lambda pair: float(pair[1].abs().max()))
        (largest, place), outputs = own.abs().flatten().max(0), own.shape[1]
        point = torch.cat([batch.points.columns[:, place // outputs].long(), place[None] % outputs])
        return point[None, : len(self.train)], float(largest) ** 2 / sum(part.numel() for part in self.residuals)

    def improved(self, solver: Solver) -> Fit:
        """Return the fit of the same ranks after passes over all cores, until one gains little."""
        cores, residuals = _with_outputs(self.train, self.batches[0]), [own.clone() for own in self.residuals]
        share = 1.0  # of the residuals, that is left
        for _ in range(solver.passes if self.size else 0):
            cores = right_orthogonal(_one_pass(cores, self.batches, residuals, self.size, solver))
            before, share = share, size_of(residuals)
            if share * solver.gain > before:
                break
        if len(cores) > len(self.train):
            cores = [*cores[:-2], Core(cores[-2].data * cores[-1].data)]
        return Fit(cores, self.batches, [own.div_(share or 1) for own in residuals], share * self.size)


def require_memory(source: Source, ranks: Sequence[int], count: int) -> None:
    """Raise OverMemory unless a train of these `ranks` can be fitted to `count` points."""
    modes, outputs = len(source.grid.sizes), source.grid.outputs or 1
    stored = min(modes, KEPT_MODES) + (modes // KEPT_MODES).bit_length() + 1
    each = stored * (max(ranks) * min(outputs, ranks[-1]) + 6) + 6 * outputs + modes // 2
    # Where the function fails, a direct solve holds one batch's equations, and a few Gram matrices for each index.
    largest = solved_rank(LEAST_DIRECT_DAMPING) ** 2 * source.samples.has_failures
    unknowns = min(max(a * b for a, b in pairwise([1, *ranks, 1])), largest)
    rows = min(count, batch_size(source.grid, max(ranks))) * min(outputs, ranks[-1])
    rows += 3 * max(source.grid.sizes) * unknowns
    source.memory.require("Lower the ranks", interfaces=count * each, equations=rows * unknowns)


def _with_outputs(train: Train, batch: Batch) -> Train:
    """Return the train with a last core for the outputs. A single output is a mode of size 1."""
    return train if len(train) > batch.points.modes else [*train, Core(train[0].data.new_ones(1, 1, 1))]


def _weighted(left: Interface, batch: Batch) -> Tensor:
    """Return the interface before the outputs' core as a (P, r) matrix, times the weights."""
    return left.vectors[:, :, 0].T * (left.scales * batch.weights)[:, None]


def _residual(cores: Train, batch: Batch) -> Tensor:
    """Return the weighted (P, outputs) residual of a right-orthogonal train."""
    size = norm(cores[0].data).clamp_min(torch.finfo(torch.float64).tiny)  # whose square may be out of range
    left = last(batch.points.lefts([matrices(cores[0]) / size, *map(matrices, cores[1:-1])]))
    return batch.values - _weighted(left, batch) @ (size * cores[-1].slices()[:, :, 0])


def _one_pass(
    cores: Train, batches: Sequence[Batch], residuals: Sequence[Tensor], unit: float, solver: Solver
) -> Train:
    """Improve each core of a right-orthogonal train in turn, and return them. The `residuals`, in `unit`, follow."""
    slices, outputs = [single(matrices(core)) for core in cores[:-1]], single(cores[-1].slices()[:, :, 0])
    # The other cores can only change the part of a residual that lies in the span of the outputs' core.
    projected = [own @ outputs.mH / outputs.shape[1] for own in residuals]
    systems = [System(batch, slices, own) for batch, own in zip(batches, projected, strict=True)]
    result, data = [], cores[0].data
    for following in cores[1:]:
        scale = math.sqrt(data.shape[1]) / unit  # from a core's data to its slices
        change = _change(data.transpose(0, 1) * scale, systems, solver)
        q, r = torch.linalg.qr((data + change.transpose(0, 1) / scale).flatten(0, 1))
        result.append(Core(q.unflatten(0, data.shape[:2])))
        data = apply_left(r, following.data)
        change, orthonormal = single(change), single(matrices(result[-1]))
        for system in systems:
            system.move_on(change, orthonormal)
    for own, before, system in zip(residuals, projected, systems, strict=True):
        own += (system.residual - before) @ outputs
    lefts = [_weighted(system.left, batch) for system, batch in zip(systems, batches, strict=True)]
    gram = torch.stack([left.mH @ left for left in lefts]).sum(0)
    moments = torch.stack([left.mH @ own.to(left.dtype) for left, own in zip(lefts, residuals, strict=True)]).sum(0)
    change = pseudo_inverse(gram, torch.finfo(torch.float32).eps) @ moments
    for own, left in zip(residuals, lefts, strict=True):
        own -= left @ change
    return [*result, Core(data + change[:, :, None] * (unit / math.sqrt(data.shape[1])))]


def _change(slices: Tensor, systems: Sequence[System], solver: Solver) -> Tensor:
    """Return the change of the next core's (n, r, r') `slices`: the solver's step, and then shrinkage."""
    residuals = [system.residual for system in systems]
    size, per_slice = size_of(residuals), sum(map(len, residuals)) / len(slices)
    step, fall = solver.step(Problem(slices, systems, size, per_slice))
    # A slice's error is the mean of its points' residuals after the step, each times a vector of mean square 1.
    left = size**2 - fall / sum(own.numel() for own in residuals)
    return step - _noise_in((slices + step).flatten(1), UNDERSTATED * max(0.0, left) / per_slice).view(slices.shape)


def _noise_in(matrix: Tensor, variance: float) -> Tensor:
    """Return what Gavish and Donoho's optimal shrinkage takes from a matrix that has white noise of this `variance`.

    The slices of a core mostly span far fewer than n directions, but the error of sampling fills all.
    """
    (n, m), (vectors, values) = matrix.shape, left_singular(matrix)
    noise = variance / values.square()
    kept = ((1 - (n + m) * noise).clamp_min(0).square() - 4 * n * m * noise.square()).clamp_min(0).sqrt()
    return vectors * (1 - kept.nan_to_num(0.0).clamp_min(LEAST_KEPT)) @ (vectors.mH @ matrix)
