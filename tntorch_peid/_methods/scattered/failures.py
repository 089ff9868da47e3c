"""A round of the fit for a function that fails on a part of the grid.

No point corrects a train on that part, where it can be far off. A norm over the whole grid would spend ranks on that
error, so only the points that have values may judge a train.
"""

from __future__ import annotations

from collections.abc import Sequence

import torch

from ..._algebra.linalg import ratio
from ..._algebra.rounding import nearest
from ..._algebra.train import Core, Train
from ..check import HALVED
from .als import Fit, Solver
from .design import Batch
from .ranks import Cut

FEW_POINTS_DAMPING = 1e-3  # failures can leave a slice with fewer points than entries
# The points hardly see a direction that lies mostly where the function fails, so the equations are ill-conditioned.
REFIT_STEPS, REFIT_PASSES, REFIT_GAIN = 12, 50, 1.01


def cut_on_the_points(fit: Fit, ranks: list[int], earlier: Train) -> Cut:
    """Improve the `fit`, and return its cut to these `ranks`, fitted to the points again. `earlier` is the last cut."""
    batches, solver = fit.batches, Solver(damping=FEW_POINTS_DAMPING, prior=fit.size_of_values)
    fit = Fit.of(_continued(fit.train, batches), batches).improved(solver)
    thorough = solver._replace(steps=REFIT_STEPS, passes=REFIT_PASSES, gain=REFIT_GAIN)
    cut = Fit.of(nearest(fit.train, ranks), batches).improved(thorough)
    # The gain counts twice, since a refit keeps more of the sampling error than a cut. A loss is no convergence either.
    gain = abs(ratio(Fit.of(earlier, batches).size, cut.size) ** 2 - 1)
    # The fit's further directions help the next round out of a local minimum, unless they are spent on a stray part.
    return Cut(_continued(cut.train, batches), gain, cut if HALVED * cut.size < fit.size else fit)


def _continued(train: Train, batches: Sequence[Batch]) -> Train:
    """Return the train with a copy of the nearest slice in place of each that no point has met."""
    cores = list(train)
    for k in range(batches[0].points.modes):
        met = torch.cat([batch.points.columns[k] for batch in batches]).long().unique()
        closest = torch.searchsorted(met[:-1] + met[1:], 2 * torch.arange(cores[k].size, device=met.device))
        cores[k] = Core(cores[k].data[:, met[closest]])
    return cores
