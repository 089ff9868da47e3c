"""From a train on a box's weighted grid to the coefficients of its polynomials."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..._algebra.canonical import Canonical
from ..._algebra.linalg import needed, norm, row_products
from ..._algebra.polynomials import Rule
from ..._algebra.train import Core, Train, from_cores, left_orthogonal
from ..._methods.gradient.sweep import cores_with_graph
from ..._methods.target import Spectra
from ..._methods.task import Task
from ..._source.box import BoxSource
from ..._source.fibres import TAIL_PARTS


class Expansion(NamedTuple):
    """Of what the methods see of the function. The lists go by their modes."""

    cores: list[Tensor]  # the outputs' core, if any, comes last and holds values
    spectra: list[list[float]]  # the relative weight of each degree
    tails: list[float]  # the relative weight of the degrees that the mode's nodes cannot hold
    slopes: list[float]  # about the relative norm of the derivative in the mode's coordinate
    dropped: float  # the relative weight of the degrees that are left out
    size: float  # the root mean square

    @classmethod
    def of(cls, train: Train, source: BoxSource) -> Expansion:
        """An adaptive axis keeps the degrees that matter beside eps."""
        canonical, cores, spectra, tails, slopes = Canonical.of(left_orthogonal(train)), [], [], [], []
        dropped = 0.0
        for core, centre, rule, axis in zip(canonical.left, canonical.centres, source.rules, source.axes, strict=False):
            small = centre.holding(torch.linalg.qr(centre.data.transpose(0, 1).flatten(1).T, mode="r").R.T[None])
            shares = (norm(_spectrum(small, rule)[0], 1) / (canonical.size or 1)).tolist()
            # Where degrees decay as slowly as at a kink, the last eighth holds about half of what is beyond them.
            last = shares[-max(min(2, len(rule) - 1), len(rule) // TAIL_PARTS, 1) :]
            tails.append(2 * math.hypot(*last) * axis.is_continuous)
            count = needed(shares, source.negligible) if axis.adaptive else len(rule)
            spectra.append(shares[:count])
            dropped = math.hypot(dropped, *shares[count:])
            slopes.append(math.hypot(*(2 * j * share for j, share in enumerate(shares[:count]))) * axis.is_continuous)
            cores.append(rule.coefficients(_spectrum(core, rule, count)))
        cores += [core.slices() for core in canonical.left[len(cores) :]]
        return cls(cores, spectra, tails, slopes, dropped, canonical.size)

    def at(self, places: Tensor, source: BoxSource) -> Tensor:
        """At (P, modes) places: (P, outputs or 1)."""
        found = []
        for part in places.split(max(1, 2**20 // max(len(core) * core.shape[2] for core in self.cores))):
            state = self.cores[0].new_ones(len(part), 1)
            for core, rule, place in zip(self.cores, source.rules, part.T, strict=False):
                state = row_products(state, rule.evaluated(core, place).transpose(0, 1))
            found.append(state if source.outputs is None else state @ self.cores[-1][:, :, 0])
        return torch.cat(found)

    def with_graph(self, source: BoxSource, task: Task, spectra: Spectra) -> list[Tensor]:
        """The cores, differentiable in the function's values on no more nodes than the fibres have needed."""
        if any(axis.adaptive for axis in source.axes):
            source = source.coarsened([core.shape[1] for core in self.cores[: len(source.rules)]])
        rules, cores = source.rules, self.cores
        train = [Core(r.evaluated(c, r.nodes) * r.roots[:, None]) for c, r in zip(cores, rules, strict=False)]
        train += from_cores(cores[len(rules) :], source.dtype)
        found = cores_with_graph(train, replace(task, source=source), spectra)
        pairs = zip(found, rules, strict=False)
        return [
            *(rule.coefficients(rule.spectrum(core / math.sqrt(len(rule)))) for core, rule in pairs),
            *found[len(rules) :],
        ]


def in_own_units(cores: list[Tensor], source: BoxSource) -> list[Tensor]:
    """The cores of scale * (what the methods see) + shift. A shift adds one to each rank."""
    if source.shift is None or source.scale is None:
        return cores
    cores = [*cores[:-1], cores[-1] * source.scale[:, None]]
    if not source.shift.any():
        return cores
    found = []
    for k, core in enumerate(cores):
        one = core.new_ones(core.shape[1])
        if k < len(source.rules) and source.axes[k].is_continuous:
            one[1:] = 0
        constant = torch.nn.functional.pad(
            (one * source.shift if k + 1 == len(cores) else one)[None, :, None], (core.shape[2], 0)
        )
        core = torch.cat([torch.nn.functional.pad(core, (0, 1)), constant])
        core = core.sum(0, keepdim=True) if k == 0 else core
        found.append(core.sum(2, keepdim=True) if k + 1 == len(cores) else core)
    return found


def _spectrum(core: Core, rule: Rule, count: int | None = None) -> Tensor:
    if core.basis is None:
        return rule.spectrum(core.data)[:, :count]
    return rule.spectrum(core.basis / math.sqrt(core.size))[:count] @ core.data
