"""The paper's test functions, against scalar formulas, and the plots."""

import math
import sys

import pytest
import torch
from matplotlib import pyplot

from tntorch_peid import Surrogate, peid_cross, plots, problems


def matern(x):
    r = math.dist(x[:2], x[2:])
    return (1 + math.sqrt(5) * r + 5 * r**2 / 3) * math.exp(-math.sqrt(5) * r)


def thin_plate(x):
    r = math.dist(x[:2], x[2:])
    return 2 * r**2 * math.log(r)


def maxwellian(x):
    temperatures = [0.5 + 0.4 * math.sin(2 * math.pi * s) for s in x[0::2]]
    densities = [1 + 0.875 * math.sin(2 * math.pi * s) for s in x[0::2]]
    weight = sum(rho / (2 * math.sqrt(2 * math.pi * t)) for rho, t in zip(densities, temperatures, strict=True))
    beams = (
        math.prod(math.exp(-((v - u) ** 2) / (2 * t)) for v, t in zip(x[1::2], temperatures, strict=True))
        for u in (0.75, -0.75)
    )
    return weight * sum(beams)


@pytest.mark.parametrize(
    ("make", "formula", "ranges"),
    [
        (problems.hilbert, lambda x: 1 / (1 + sum(x)), [(0, 49)] * 4),
        (problems.matern, matern, [(2, 3)] * 2 + [(0, 1)] * 2),
        (problems.thin_plate, thin_plate, [(2, 3)] * 2 + [(0, 1)] * 2),
        (problems.maxwellian, maxwellian, [(-0.5, 0.5), (-3, 3)] * 2),
    ],
)
def test_problems(make, formula, ranges):
    function, domain = make(4, 50)
    points = torch.stack([axis[torch.randint(50, (20,))] for axis in domain], 1)
    assert function(points).tolist() == pytest.approx(list(map(formula, points.tolist())), rel=1e-12)
    assert torch.equal(function(*points.T), function(points))
    for axis, ends in zip(domain, ranges, strict=True):
        assert (axis.min().item(), axis.max().item()) == pytest.approx(ends, abs=1e-3)


def test_bad_sizes():
    with pytest.raises(ValueError, match="d must be even, found 3"):
        problems.matern(3, 10)
    with pytest.raises(ValueError, match="n must be at least 1"):
        problems.hilbert(3, 0)


RUNS = {
    "seq": [
        {"val_eps": 0.1, "reduction_factor": 2, "nsamples": 10},
        {"val_eps": 0.01, "reduction_factor": 20, "nsamples": 90},
    ]
}


def test_plots_draw_the_infos():
    pyplot.switch_backend("agg")
    first = plots.against_oversampling([0, 5], RUNS, quantity="reduction_factor")
    second = plots.against_evaluations(RUNS)
    assert first.lines[0].get_xydata().tolist() == [[0, 2], [5, 20]]
    assert second.lines[0].get_xydata().tolist() == [[10, 0.1], [90, 0.01]]
    assert (first.get_xlabel(), first.get_ylabel()) == ("oversampling p", "reduction factor")
    assert [text.get_text() for text in second.get_legend().get_texts()] == ["seq"]
    pyplot.close("all")


@pytest.mark.parametrize("quantity", ["val_eps", "reduction_factor"])
@pytest.mark.parametrize("span", [1.05, 1.5, 2.2, 3.4, 8, 20, 90, 900, 1e5, 1e12])
def test_logarithmic_axes_have_enough_labels_that_stay_apart(span, quantity):
    pyplot.switch_backend("agg")
    least = {"val_eps": 3.1e-7, "reduction_factor": 1, "nsamples": 2600}
    infos = [least, {key: span * value for key, value in least.items()}]
    ax = plots.against_evaluations({"seq": infos}, quantity=quantity)
    ax.figure.canvas.draw()
    for place, axis in enumerate((ax.xaxis, ax.yaxis)):
        low, high = axis.get_view_interval()
        labels = [label for label in axis.get_ticklabels(which="both") if low <= label.get_position()[place] <= high]
        labels = [label for label in labels if label.get_text()]
        assert len({label.get_text() for label in labels}) == len(labels) >= 4
        boxes = [label.get_window_extent() for label in labels]
        assert all(box.count_overlaps(boxes) == 1 for box in boxes)
    pyplot.close("all")


def test_a_method_keeps_its_colour():
    pyplot.switch_backend("agg")
    alone = plots.against_evaluations(RUNS)
    among = plots.against_evaluations(dict.fromkeys(["mine", "auto", "seq"], RUNS["seq"]))
    colours = [line.get_color() for line in among.lines]
    assert colours[2] == alone.lines[0].get_color()
    assert len(set(colours)) == 3
    assert alone.get_title() == "Error against function evaluations"
    pyplot.close("all")


def test_plots_refuse(monkeypatch):
    with pytest.raises(ValueError, match="2 infos for 3 values"):
        plots.against_oversampling([0, 5, 9], RUNS)
    with pytest.raises(ValueError, match="without 'nsamples'"):
        plots.against_evaluations({"seq": [{"val_eps": 1}]})
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        plots.against_evaluations(RUNS)


def test_the_history_of_a_run():
    pyplot.switch_backend("agg")
    info = peid_cross(*problems.hilbert(4, 30), return_info=True)[1]
    ax = plots.history(info)
    assert ax.lines[0].get_xydata()[-1].tolist() == [info["nsamples"], info["val_eps"]]
    assert [text.get_text() for text in ax.get_legend().get_texts()][-2:] == ["search: clean", "end: eps"]
    with pytest.raises(ValueError, match="no 'history'"):
        plots.history({})
    pyplot.close("all")


TEXTS = ["cost in $ (2020 $)", "cost_$_per_$", "_base", r"\$"]


def drawn_as_text(figure, labels):
    """Whether it draws, and each of the labels is as wide as its own letters."""
    figure.canvas.draw()
    plain = [figure.text(0, 0, own.get_text(), font=own.get_font(), parse_math=False) for own in labels]
    widths = [[text.get_window_extent().size.max() for text in texts] for texts in (labels, plain)]
    pyplot.close(figure)
    return widths[0] == pytest.approx(widths[1])


def test_the_labels_of_runs_stay_text():
    pyplot.switch_backend("agg")
    infos = [{"nsamples": 10, "val_eps": 0.1}]
    ax = plots.against_evaluations(dict.fromkeys(TEXTS[:3], infos))
    labels = plots.against_oversampling([10], {TEXTS[3]: infos}, ax=ax).get_legend().get_texts()
    assert [label.get_text() for label in labels] == TEXTS
    assert drawn_as_text(ax.figure, labels)


def test_the_names_and_strings_of_inputs_stay_text():
    pyplot.switch_backend("agg")
    bounds = dict(zip(TEXTS, [{"$1$", "$_2_$"}, *[(0, 1)] * 3], strict=True))
    figure = plots.sensitivity(Surrogate.fit(lambda a, b, c, d: 4 * a + 3 * b + 2 * c + d, bounds, nodes=2))
    bars, *panels = figure.axes
    labels = [*bars.get_yticklabels(), *(panel.xaxis.label for panel in panels), *panels[0].get_xticklabels()]
    assert [label.get_text() for label in labels] == [*TEXTS, *TEXTS, "$1$", "$_2_$"]
    assert drawn_as_text(figure, labels)
