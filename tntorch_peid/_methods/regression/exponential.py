"""The train of a logarithmic model, which is the exponential of a train. That is a job for the fast method."""

from __future__ import annotations

import math
from collections.abc import Sequence

from torch import Tensor

from ..._algebra.sampling import Sampler
from ..._algebra.train import Core, Train, feasible_ranks
from ..._source.direct import DirectSource
from ..._source.domain import TrainsDomain
from ..._source.function import GridFunction
from ..._source.progress import Silent
from ..._source.runner import Runner
from ..fast.loop import fast
from ..target import Accuracy
from ..task import Task
from .features import Polynomials
from .model import Link

CROSS_CHECKS = 4  # they bound the time where the clamp of the link keeps eps out of reach


def exponential(
    g: Train, link: Link, modes: Sequence[Polynomials], counts: Sequence[int], eps: float, most: int, sampler: Sampler
) -> Train:
    """From the coefficients of g to `counts` of those of link(g) in each mode, of ranks up to `most`.

    The cross runs on Gauss nodes, with the roots of their weights as a second argument.
    """
    assert link.signs is not None
    values, roots, tables = [], [], []
    for core, mode, count in zip(g, modes, counts, strict=False):
        recurrence = mode.first(count)[0]
        nodes, table = recurrence.gauss(len(recurrence.a))
        values.append(recurrence.values(nodes, core.size) @ core.data)
        roots.append(table[None, :, :1] * math.sqrt(len(nodes)))
        tables.append(table)
    domain = TrainsDomain([[*values, g[-1].slices()], [*roots, link.signs[None, :, None]]])

    def weighted(logarithms: Tensor, factors: Tensor) -> Tensor:
        return logarithms.clamp(*link.limits).exp_().mul_(factors)

    function = GridFunction(weighted, "vectors", detached=True, domain=domain)
    source = DirectSource.of(Runner(function, link.signs.dtype, progress=Silent()), function)
    target = Accuracy(feasible_ranks([most] * len(modes), domain.shape), eps)
    *cores, last = fast(Task(source, sampler, target, source.grid.no_points(), most_checks=CROSS_CHECKS)).train
    return [*(Core(table.T @ core.projected(None).data) for core, table in zip(cores, tables, strict=True)), last]
