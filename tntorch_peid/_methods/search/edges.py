"""The probe for a jump across several variables. No low rank tells on which side of it each entry lies."""

from __future__ import annotations

import torch
from torch import Tensor

from ..._algebra.indices import distinct
from ..._algebra.train import DIGIT
from ..pace import LEAST_CHECK
from ..target import SURPRISE
from .leverage import PILOT, by_directions
from .neighbours import MOST_VARIABLES, second_differences
from .scene import Scene

MOST_BENDS = 2**17  # points times axes, which bounds the time of a round
ROUNDS = 4  # each tests as many points on the train as are wanted
PEAK = 0.9  # a train that bends sharply at more of its leverage samples has narrow peaks, and no edges


def along_edges(scene: Scene) -> Tensor:
    """Both sides of the surfaces at which the train jumps or has a kink, up to `Scene.further` new points.

    They are traced on the train, which costs no evaluation, from its leverage samples and from where it has been wrong.
    The digits are taken to spell as many variables as make the train smoothest.
    """
    train, samples = scene.train.left, scene.source.samples
    most = max(1, min(MOST_VARIABLES, sum(size <= DIGIT for size in scene.shape)))
    count = max(PILOT, min(scene.further, MOST_BENDS // (most + sum(size > DIGIT for size in scene.shape))))
    drawn = by_directions(scene.train, max(PILOT, count // 4), scene.sampler)
    pilots = {n: second_differences(train, drawn[:: len(drawn) // PILOT], n)[1] for n in range(1, most + 1)}
    variables = min(pilots, key=lambda n: float(pilots[n].mean()))
    typical = second_differences(train, scene.source.grid.measure.spread(LEAST_CHECK, scene.sampler), variables)[1]
    least, found = max(scene.least_find, SURPRISE * float(typical.median())), drawn[:0]
    if float((pilots[variables] > least).double().mean()) > PEAK:
        return found
    queue, done = distinct(torch.cat([scene.pivots, drawn])), 0
    for _ in range(ROUNDS):
        if not len(points := queue[done : done + count]):
            break
        beside, bends = second_differences(train, points, variables)
        on_edge, done = (bends > least).any(0), done + len(points)
        found = torch.cat([found, points[on_edge]])
        if len(found) and len(taken := samples.first_unused(found, count)) < len(found):
            return taken
        queue = distinct(torch.cat([queue, beside[:, :, on_edge].flatten(0, 2)]))
    return found
