"""What a surrogate's user is warned of, by its true cause."""

from __future__ import annotations

import math
from collections.abc import Iterable

import torch
from torch import Tensor

from .._algebra.linalg import norm
from .._methods.regression.coverage import Gaps
from .._methods.regression.features import polynomials_of
from .._methods.task import Evidence
from .._source.samples import MOST_SAMPLES
from .._source.source import VALUE_ROUNDOFFS
from .axes import Kind
from .expansion import Expansion
from .laws.discretisation import TOLERANCE
from .layout import Layout
from .solve import Solved
from .source import BoxSource

BLAME = 0.3  # of the largest cause, from which on a warning names another beside it
NOT_SMALL = 0.03  # of an output's standard deviation; such an error moves a Sobol index in its second digit
LARGE = 0.1  # the same for its first digit
GRADUAL = 30  # the largest ratio of the variations of two neighbours in a trajectory
FADED = 0.1  # of the largest variation in a trajectory
ESTIMATE = 3  # the factor within which val_eps tells an error
CHECK_DATA = "Check that the data came from this function, with their columns in the order of bounds."
FEWEST = 8  # points that can show an output's variation, or an error between the nodes


def coordinate_rounding(expansion: Expansion, source: BoxSource, layout: Layout, error: float) -> str | None:
    """The cause and the remedy, if the rounding of an axis's coordinates explains much of the `error`."""
    dtype, moves = source.grid.domain.arrays[0].dtype, {}
    for k, axis, slope in zip(source.grid.order, source.grid.axes, expansion.slopes, strict=True):
        low, high = axis.bounds
        if axis.kind == Kind.UNIFORM and not axis.bits and (far := max(abs(low), abs(high)) / (high - low)) > GRADUAL:
            moves[source.grid.domain.modes[k][0]] = torch.finfo(dtype).eps * far * slope
    if not moves or not max(moves.values()) > BLAME * error:
        return None
    number = max(moves, key=moves.__getitem__)
    return (
        f"{layout.label(number)} is narrow beside its distance from zero, so the rounding of its coordinates to "
        f"{dtype} acts as noise. Fit in the offset from its lower bound, or raise eps"
    )


def unresolved(solved: Solved, source: BoxSource, layout: Layout, error: float) -> str:
    """Why an `error` holds off the nodes, and what to do."""
    verdict, tails = solved.verdict, [0.0] * source.grid.domain.arity
    assert verdict is not None
    for k, tail in zip(source.grid.order, solved.expansion.tails, strict=True):
        if not source.grid.domain.modes[k][1]:
            tails[source.grid.domain.modes[k][0]] = tail
    if verdict.ends and max(verdict.ends.values()) > BLAME * error:
        ends = [end for end, value in verdict.ends.items() if value >= BLAME * max(verdict.ends.values())]
        axis = source.grid.domain.axes[ends[0][0]]
        remedy = (
            "If the input goes through an inverse distribution function, pass that distribution instead. If it spans "
            "decades, pass a logarithmic law such as scipy.stats.loguniform. For a singular end, pass bits=52"
        )
        if axis.bits:
            remedy = "Raise bits=, or remove the singularity by a change of variable"
        elif axis.kind != Kind.UNIFORM:
            remedy = "Truncate its distribution, or remove the singularity by a change of variable"
        places = " and ".join(f"the {'high' if high else 'low'} end of {layout.label(number)}" for number, high in ends)
        return f"the function has a singularity or a thin layer at {places}. {remedy}"
    rough = [number for number, tail in enumerate(tails) if tail >= BLAME * max(tails)]
    axis = source.grid.domain.axes[rough[0]]
    if max(tails) < (BLAME * error if axis.adaptive else BLAME**2 * solved.allowed):
        return "the last check met a feature that no node shows. Pass a point of it in hints=, or split the box there"
    if axis.adaptive:
        remedy = f"{len(axis.rule)} nodes, as at a kink, a jump or a pole. "
        remedy += "Pass bits=40 or so for it, or split the box" if axis.kind == Kind.UNIFORM else "Truncate or split it"
    elif axis.bits:
        remedy = "these bits. Raise bits="
    else:
        remedy = "these nodes. Raise nodes= or leave it out; for a kink or a jump, pass bits="
    return f"the function is not resolved on {' and '.join(map(layout.label, rough))} by {remedy}"


def cut_off_tails(expansion: Expansion, source: BoxSource, layout: Layout, error: float) -> str | None:
    """A warning, if the function's square has weight where the tail of a law is cut off."""
    edge, k = max(zip(expansion.edges, source.grid.order, strict=True))
    if not edge > max(math.sqrt(TOLERANCE), ESTIMATE * error):
        return None
    return (
        f"The tails of the law of {layout.label(source.grid.domain.modes[k][0])} are too heavy for this function: "
        f"{edge**2:.0e} of its mean square lies next to where they are cut off. So mean(), variance() and sobol() are "
        "those of the truncated law, and can be far off. Truncate the law yourself, or fit the function's logarithm."
    )


def of_data(evidence: Evidence, expansion: Expansion, source: BoxSource, layout: Layout, error: float) -> list[str]:
    """Warnings of the user's rows that a regression has left out, and of gaps between them that its `error` omits."""

    def named(modes: Iterable[int]) -> str:
        labels = [*map(layout.label, sorted({source.grid.domain.modes[source.grid.order[k]][0] for k in modes}))]
        return " and ".join(filter(None, [", ".join(labels[:-1]), labels[-1]]))

    gaps, findings, messages = Gaps.of(evidence.places, polynomials_of(source.grid)), [], []
    # Levels suffice if the last two degrees that they can show are small. A straight line is no evidence of that.
    few = {
        k: count
        for k, count in gaps.levels.items()
        if count < 3 or math.hypot(*expansion.spectra[k][max(2, count - 2) :]) > max(ESTIMATE * error, source.eps)
    }
    narrow = {*gaps.narrow, *(k for k, count in few.items() if count == 1)}
    if narrow:
        findings.append(f"They cover only a small part of {named(narrow)}: vary it, or narrow its bounds")
    for count in sorted({count for k, count in few.items() if k not in narrow}):
        findings.append(
            f"They have only {count} levels of {named(k for k in few if few[k] == count and k not in narrow)}, too "
            "few to show what lies between: add runs there, or declare such an input as the set of its values"
        )
    if gaps.dependent:
        findings.append(f"They tie {named(gaps.dependent)} together: vary each alone, or leave out one that follows")
    if findings:
        messages.append(
            "The data do not fill the box, so val_eps, mean() and sobol() can be far off, and so can the surrogate "
            f"where an input is unlike the data's. {'. '.join(findings)}."
        )
    if evidence.conflict:
        messages.append(
            f"The function misses data by about {evidence.conflict:.1e}, as far as its own samples show. Those are too "
            f"few to overrule the data, so the surrogate rests on both. {CHECK_DATA}"
        )
    if evidence.left_out:
        messages.append(
            f"{evidence.left_out:,} rows of data were left out of the fit at random, and only checked it, since a "
            f"regression holds at most {MOST_SAMPLES:,} points. To choose the rows yourself, pass fewer."
        )
    return messages


def lost_variation(truth: Tensor, misses: Tensor, source: BoxSource, error: float) -> str | None:
    """A warning, if one of the (outputs,) root mean square `misses` is not small beside that output's variation.

    `truth` are (P, outputs) values. There is no warning where the overall `error` is nearly as large, or where a
    trajectory has gradually faded away.
    """
    if len(truth) < FEWEST:
        return None
    deviations, sizes = norm(truth - truth.mean(0), 0), norm(truth, 0)
    shares = misses * math.sqrt(len(truth)) / deviations
    least = max(NOT_SMALL, min(GRADUAL * error, LARGE), ESTIMATE * error)
    is_lost = (deviations > VALUE_ROUNDOFFS * source.precision.eps * sizes) & (shares > least)
    steps = deviations[1:] / deviations[:-1]
    gradual = (steps < GRADUAL) & (steps > 1 / GRADUAL)
    stretches = torch.nn.functional.pad(is_lost[1:] != is_lost[:-1], (1, 0)).cumsum(0)
    joins = (gradual & (is_lost[1:] != is_lost[:-1])).nonzero()[:, 0]
    is_gradual = torch.isin(stretches, stretches[torch.cat([joins, joins + 1])])
    has_faded = is_gradual & (deviations < FADED * deviations.max())
    is_lost &= ~has_faded | (len(sizes) < FEWEST)
    if not is_lost.any():
        return None
    worst = int(shares.masked_fill(~is_lost, -math.inf).argmax())
    return (
        f"The error of {'the surrogate' if source.grid.outputs is None else f'output {worst}'} is "
        f"{float(shares[worst]):.0%} "
        "of its own standard deviation, since eps is relative to the norm of all values, offsets included. Its "
        "variance and Sobol indices can be far off. Pass relative_to='std', and bring more runs if they limit the fit."
    )
