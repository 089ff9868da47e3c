"""The hunt's probes lie where a dense tensor shows that they should."""

import itertools

import pytest
import torch

from tntorch_peid._algebra.canonical import Canonical
from tntorch_peid._algebra.rounding import from_dense, rounded
from tntorch_peid._algebra.sampling import Sampler
from tntorch_peid._algebra.train import left_orthogonal, shape_of
from tntorch_peid._methods.checks import jumps, probes, rarities

CPU = torch.device("cpu")


def on_digits(values, shape):
    return left_orthogonal(rounded(from_dense(values, shape), [99] * (len(shape) - 1), 1e-12))


def numbers(points, train):
    return torch.arange(4096).view(*shape_of(train))[tuple(torch.cat(points).T)]


@pytest.mark.parametrize("shape", [[2] * 12, [4] * 6, [4, 1, 2, 2, 4, 4, 2, 4, 2, 1]])
@pytest.mark.parametrize("phase", [1, 1j])
def test_both_sides_of_every_jump_are_probed(shape, phase):
    x, places = torch.arange(4096), {1024: 1.0, 1531: 0.02, 2999: -0.3, 3001: 0.05}
    train = on_digits(phase * (x / 4096).exp() + sum(size * (x >= place) for place, size in places.items()), shape)
    probed = numbers(jumps.at_jumps(train), train).tolist()
    assert probed[:8] == [1023, 1024, 2998, 2999, 3000, 3001, 1530, 1531]


def test_the_interval_in_which_a_kink_is_dropped_is_probed():
    """Both halves of the interval from 1,472 to 1,488 are smooth."""
    x = torch.arange(4096)
    train = on_digits((x - 1480).abs() / 4096 + (x / 4096).exp(), [2] * 12)
    assert set(numbers(jumps.where_features_end(train, Sampler(0, CPU)), train).tolist()) == set(range(1472, 1488))
    assert not jumps.where_features_end(on_digits((x / 300).sin(), [2] * 12), Sampler(0, CPU))


def test_ends_of_cells():
    train = on_digits(torch.ones(4096), [2] * 12)
    probed = numbers([jumps.ends_of_cells([2] * 12, CPU)], train)
    assert probed.tolist() == [end for start in range(0, 4096, 64) for end in (start, start + 63)]


def test_a_few_modes_have_all_their_corners_probed():
    probed = probes.vertices([5, 9, 3], 64, Sampler(0, CPU))
    assert sorted(map(tuple, probed.tolist())) == list(itertools.product((0, 4), (0, 8), (0, 2)))


@pytest.mark.parametrize("phase", [1, 1j])
def test_a_small_faint_feature_and_its_neighbours_are_probed(phase):
    wave = sum(torch.meshgrid(*[torch.arange(8) / 5] * 4, indexing="ij")).sin() * phase
    feature = torch.zeros(8, 8, 8, 8)
    feature[2:4, 0, 5, 6:] = 1e-5
    smooth, marked = (Canonical.of(on_digits(x, [8] * 4)) for x in (wave, wave + feature))
    probed = rarities.at_rarities(marked, 100, Sampler(0, CPU))
    steps = torch.cdist(probed.double(), feature.nonzero().double(), p=1)
    assert steps.amin(0).tolist() == [0] * 4
    middles = len(rarities.at_rarities(smooth, 100, Sampler(0, CPU)))
    assert middles == rarities.PILOT.bit_length() - 1
    assert set(steps.amin(1)[middles:][:12].tolist()) == {0, 1}


def test_the_middle_of_the_smallest_feature_is_probed():
    box = torch.ones(12, 12, 12, 12)
    box[1:4, 6:11, 0:5, 7:10] = 2
    probed = rarities.at_rarities(Canonical.of(on_digits(box, [12] * 4)), 10, Sampler(0, CPU))
    assert [2, 8, 2, 8] in probed[:9].tolist()
