"""From a train on a box's weighted grid to the coefficients of its polynomials."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._algebra.canonical import Canonical
from .._algebra.linalg import needed, norm, row_products
from .._algebra.polynomials import Rule
from .._algebra.train import Core, Train, from_cores, left_orthogonal, ranks_of
from .._methods.gradient.sweep import cores_with_graph
from .._methods.target import Spectra
from .._methods.task import Task
from .._source.budget import parameters
from .axes import Axis
from .box import BoxGrid
from .fibres import TAIL_PARTS
from .laws.discretisation import CUT_OFF
from .source import BoxSource


class Expansion(NamedTuple):
    """Of what the methods see of the function. The lists go by their modes."""

    cores: list[Tensor]  # the outputs' core, if any, comes last and holds values
    spectra: list[list[float]]  # the relative weight of each degree
    tails: list[float]  # the relative weight of the degrees that the mode's nodes cannot hold
    slopes: list[float]  # about the relative norm of the derivative in the mode's coordinate
    edges: list[float]  # the relative weight of the values next to where an unbounded law is cut off
    dropped: float  # the relative weight of the degrees that are left out
    size: float  # the root mean square
    is_cut: bool  # whether degrees that matter are left out, for the sake of the gradient

    @classmethod
    def of(cls, train: Train, source: BoxSource, gradient_points: float = math.inf) -> Expansion:
        """An adaptive axis keeps the degrees that matter beside eps, as far as a gradient can have a node for each."""
        grid, canonical, spectra, tails, wanted = source.grid, Canonical.of(left_orthogonal(train)), [], [], []
        edges = []
        for centre, rule, axis in zip(canonical.centres, grid.rules, grid.axes, strict=False):
            small = centre.holding(torch.linalg.qr(centre.data.transpose(0, 1).flatten(1).T, mode="r").R.T[None])
            spectra.append(shares := (norm(_spectrum(small, rule)[0], 1) / (canonical.size or 1)).tolist())
            # Where degrees decay as slowly as at a kink, the last eighth holds about half of what is beyond them.
            last = shares[-max(min(2, len(rule) - 1), len(rule) // TAIL_PARTS, 1) :]
            tails.append(2 * math.hypot(*last) * axis.is_continuous)
            edges.append(_at_the_cut_off(small, axis) / (canonical.size or 1))
            wanted.append(needed(shares, source.negligible) if axis.adaptive else len(rule))
        counts = _affordable(wanted, spectra, ranks_of(canonical.left), grid, gradient_points)
        dropped = math.hypot(
            *(share for shares, count in zip(spectra, counts, strict=True) for share in shares[count:])
        )
        spectra = [shares[:count] for shares, count in zip(spectra, counts, strict=True)]
        slopes = [
            math.hypot(*(2 * j * share for j, share in enumerate(shares))) * axis.is_continuous
            for shares, axis in zip(spectra, grid.axes, strict=True)
        ]
        parts = zip(canonical.left, grid.rules, counts, strict=False)
        cores = [rule.coefficients(_spectrum(core, rule, count)) for core, rule, count in parts]
        cores += [core.slices() for core in canonical.left[len(cores) :]]
        return cls(cores, spectra, tails, slopes, edges, dropped, canonical.size, counts != wanted)

    @property
    def ranks(self) -> list[int]:
        return [core.shape[2] for core in self.cores[:-1]]

    def at(self, places: Tensor, grid: BoxGrid) -> Tensor:
        """At (P, modes) places: (P, outputs or 1)."""
        found = []
        for part in places.split(max(1, 2**20 // max(len(core) * core.shape[2] for core in self.cores))):
            state = self.cores[0].new_ones(len(part), 1)
            for core, rule, place in zip(self.cores, grid.rules, part.T, strict=False):
                state = row_products(state, rule.evaluated(core, place).transpose(0, 1))
            found.append(state if grid.outputs is None else state @ self.cores[-1][:, :, 0])
        return torch.cat(found)

    def gradient_nodes(self, source: BoxSource) -> list[int]:
        """For each mode, as many as its fibres have needed; or one for each degree, if the budget has no more."""
        fewest = source.grid.fewest_nodes
        degrees = list(map(max, map(len, self.spectra), fewest))
        nodes = [max(count, source.budget.fibre_price(k)) for k, count in enumerate(degrees)]
        return nodes if parameters([*nodes, 1], self.ranks) <= source.budget.gradient_points else degrees

    def gradient_price(self, source: BoxSource) -> int:
        return parameters([*self.gradient_nodes(source), 1], self.ranks)

    def with_graph(self, source: BoxSource, task: Task, spectra: Spectra) -> list[Tensor]:
        """The cores, differentiable in the function's values at the nodes of a `source` that has enough of them."""
        rules, cores = source.grid.rules, [core.clone() for core in self.cores]
        train = [Core(r.evaluated(c, r.nodes) * r.roots[:, None]) for c, r in zip(cores, rules, strict=False)]
        train += from_cores(cores[len(rules) :], source.dtype)
        found = cores_with_graph(train, replace(task, source=source), spectra)
        pairs = zip(found, rules, strict=False)
        return [
            *(rule.coefficients(rule.spectrum(core / math.sqrt(len(rule)))) for core, rule in pairs),
            *found[len(rules) :],
        ]


def in_own_units(cores: list[Tensor], grid: BoxGrid) -> list[Tensor]:
    """The cores of scale * (what the methods see) + shift. A shift adds one to each rank."""
    if grid.scaling is None:
        return cores
    shift, scale, _ = grid.scaling
    cores = [*cores[:-1], cores[-1] * scale[:, None]]
    if not shift.any():
        return cores
    found = []
    for k, core in enumerate(cores):
        one = core.new_ones(core.shape[1])
        if k < len(grid.rules) and grid.axes[k].is_continuous:
            one[1:] = 0
        constant = torch.nn.functional.pad(
            (one * shift if k + 1 == len(cores) else one)[None, :, None], (core.shape[2], 0)
        )
        core = torch.cat([torch.nn.functional.pad(core, (0, 1)), constant])
        core = core.sum(0, keepdim=True) if k == 0 else core
        found.append(core.sum(2, keepdim=True) if k + 1 == len(cores) else core)
    return found


def _affordable(
    wanted: Sequence[int], spectra: Spectra, ranks: Sequence[int], grid: BoxGrid, points: float
) -> list[int]:
    """The degrees of each mode, less the lightest while a gradient would need more than so many `points`."""
    counts, fewest = list(wanted), grid.fewest_nodes
    while parameters([*map(max, counts, fewest), 1], ranks) > points:
        if not (modes := [k for k, count in enumerate(counts) if count > fewest[k]]):
            break
        counts[min(modes, key=lambda k: spectra[k][counts[k] - 1])] -= 1
    return counts


def _at_the_cut_off(centre: Core, axis: Axis) -> float:
    """The norm of the values at an infinite end, in about the last decade of the probability that the axis holds."""
    parts = [0.0]
    for end, direction in zip(axis.bounds, (1, -1), strict=True):
        if math.isinf(end) and axis.adaptive:
            nodes = (direction * axis.rule.nodes).argsort()
            running = axis.rule.weights[nodes].cumsum(0)
            parts.append(float(norm(centre.slices(nodes[running < (100 * running[3]).clamp_max(10 * CUT_OFF)]))))
    return math.hypot(*parts) / math.sqrt(centre.size)


def _spectrum(core: Core, rule: Rule, count: int | None = None) -> Tensor:
    if core.basis is None:
        return rule.spectrum(core.data)[:, :count]
    return rule.spectrum(core.basis / math.sqrt(core.size))[:count] @ core.data
