"""Devices, as far as a CPU can show: under the default device "meta", a stray allocation fails."""

import pytest
import tntorch as tn
import torch

from tntorch_peid import Pivots, SampleCache, cur, greedy_cross, peid_cross, peid_refine, sampled_error, tt_sketch

from ..support import axes, cross, dense, distance, equal, error, every_method, hilbert, unwarned


@pytest.mark.slow
@every_method
@pytest.mark.parametrize("n", [4, 24])
def test_refinement_stays_on_the_inputs_device(method, n):
    a, domain = torch.ones((), requires_grad=True), axes(4, n)
    t, info = cross(hilbert, domain, ranks_tt=3)
    x = tn.rand([n] * 4, ranks_cp=2)

    def calls():
        options, cache = {"method": method, "seed": 0}, None if method == "fast" else SampleCache()
        return [
            peid_refine(t, info, **options, return_info=True)[0],
            peid_refine(t, Pivots.from_tensor(t), lambda *v: a * hilbert(*v), [n] * 4, **options),
            peid_refine(t, info, lambda *v: hilbert(*v).numpy(), **options, eps=1e-7, cache=cache),
            peid_refine(t, info, lambda *v: (sum(v) > 2).double(), **options, max_evals=10**5),
            peid_refine(t, tensors=x, **options),
            peid_cross(hilbert, domain, **options),
        ]

    with unwarned():
        expected = calls()
        with torch.device("meta"):
            assert all(map(equal, calls(), expected))


def test_the_other_entry_points_stay_on_the_inputs_device():
    domain = axes(3, 12)
    x = dense(hilbert, domain)
    with torch.device("meta"):
        t, info = greedy_cross(hilbert, domain, return_info=True)
        measured = sampled_error(t, info)
        sketches = [tt_sketch(x, 6, parallel=parallel) for parallel in (False, True)]
        factors = [cur(x[0], 6, middle=middle) for middle in ("orthogonal", "aca", "qdeim", "random")]
    assert max(measured, *(error(result, x) for result in (t, *sketches))) < 1e-5
    assert max(distance(c @ u @ r, x[0]) for c, u, r in factors) < 1e-5


def test_mixed_devices():
    domain = axes(3, 12)
    t, info = cross(hilbert, domain, ranks_tt=3)
    elsewhere = [axis.to("meta") for axis in domain]
    for arguments, place in [
        ((t, info, hilbert, elsewhere), "tn_tensor and domain"),
        ((t, info, hilbert, [*domain[:2], elsewhere[2]]), "in domain"),
        (([*t.cores[:2], t.cores[2].to("meta")], info), "in tn_tensor"),
    ]:
        with pytest.raises(ValueError, match=f"{place}: cpu and meta. Move"):
            peid_refine(*arguments)
    with pytest.raises(ValueError, match="values on device meta for arguments on cpu"):
        peid_refine(t, info, lambda *x: x[0].to("meta"))


def test_autocast_does_not_reach_the_entries_of_tensors():
    torch.set_default_dtype(torch.float32)
    x = tn.rand([12] * 4, ranks_tt=2)
    with torch.autocast("cpu"):
        result = peid_cross(torch.square, tensors=x, ranks_tt=3)
    assert error(result, x.torch() ** 2) < 1e-5
