"""Runs that fail are missing values, if the user says so."""

import math

import pytest
import torch

from tntorch_peid import PeidWarning, SampleCache, Surrogate, peid_cross, peid_refine

from ..support import Counted, all_distinct, axes, cross, dense, distance, full, hilbert

REGIONS = {
    "corner": lambda x: (x > 0.97).all(1),
    "wedge": lambda x: x[:, 0] + x[:, 3] > 1.7,
    "slab": lambda x: x[:, 2] > 0.9,
    "scattered": lambda x: (1e4 * x @ torch.arange(2.0, 7).sqrt()) % 1 < 0.03,
}


def failing(region):
    return lambda *x: hilbert(*x).masked_fill(REGIONS[region](torch.stack(x, 1)), math.nan)


@pytest.mark.slow
@pytest.mark.parametrize("region", REGIONS)
def test_eps_is_met_where_the_function_works(region):
    counted, x, options = Counted(failing(region)), torch.rand(5000, 5), {"eps": 1e-7, "seed": 0}
    with pytest.warns(PeidWarning, match=r"failed at \d+ points") as caught:
        s = Surrogate.fit(counted, [(0, 1)] * 5, on_failure="skip", **options)
    x = x[~REGIONS[region](x)]
    assert distance(s(x), hilbert(*x.T)) < 1e-7
    assert (s.info["stop_reason"], len(caught)) == ("eps", 1)
    assert (
        len(s.info["failed"])
        == REGIONS[region](s.info["failed"]).sum()
        == REGIONS[region](torch.cat(counted.calls)).sum()
    )
    assert counted.count < 2 * Surrogate.fit(hilbert, [(0, 1)] * 5, **options).info["nsamples"]


@pytest.mark.slow
@pytest.mark.parametrize(("method", "most"), [("auto", 1e-6), ("refine", 1e-6), ("seq", 1e-3)])
def test_on_a_grid(method, most):
    domain, options = axes(5, 12), {"on_failure": "skip", "seed": 0, "eps": 1e-6, "suppress_warnings": True}
    if method == "refine":
        with pytest.warns(PeidWarning, match="failed at"):
            result = peid_refine(*cross(hilbert, domain, ranks_tt=2), failing("wedge"), on_failure="skip", eps=1e-6)
    else:
        result = peid_cross(failing("wedge"), domain, method=method, **options)
    truth = dense(failing("wedge"), domain)
    assert distance(full(result)[~truth.isnan()], truth[~truth.isnan()]) < most


def test_an_exception_of_a_scalar_function_is_remembered_by_the_cache(tmp_path):
    counted = Counted(lambda x, y: x)

    def function(x, y):
        counted(torch.tensor([x]), torch.tensor([y]))
        return math.exp(x + y) / (x + y < 1.7)

    def fit(**options):
        return Surrogate.fit(
            function, [(0, 1)] * 2, "scalars", max_evals=60, seed=0, cache=SampleCache(tmp_path / "c"), **options
        )

    with pytest.warns(PeidWarning, match="failed at"):
        first, second = fit(on_failure="skip"), fit(on_failure="skip")
    assert all_distinct(counted)
    assert first([0.3, 0.4]).item() == pytest.approx(math.exp(0.7), rel=1e-4)
    assert torch.equal(first.info["failed"], second.info["failed"][: len(first.info["failed"])])
    with pytest.raises(ValueError, match="returned nan.*on_failure='skip'"):
        fit()


def test_a_function_that_mostly_fails_is_given_up_early():
    counted = Counted(lambda *x: (x[0] - 0.9).sqrt())
    with pytest.raises(ValueError, match="failed at most points"):
        Surrogate.fit(counted, [(0, 1)] * 4, on_failure="skip")
    assert counted.count < 100
