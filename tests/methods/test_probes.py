"""Each probe finds a kind of feature by itself, and its points lie where a dense tensor shows that they should."""

import pytest
import torch

from tntorch_peid._algebra.canonical import Canonical
from tntorch_peid._algebra.pivots import pivots_of
from tntorch_peid._algebra.rounding import from_dense, rounded
from tntorch_peid._algebra.sampling import Sampler
from tntorch_peid._algebra.train import left_orthogonal, shape_of
from tntorch_peid._methods.check import Check
from tntorch_peid._methods.search import jumps, leverage
from tntorch_peid._methods.search.driver import Search
from tntorch_peid._methods.search.probes import PROBES
from tntorch_peid._methods.search.scene import Sets
from tntorch_peid._methods.target import Accuracy
from tntorch_peid._methods.task import Task
from tntorch_peid._source.domain import AxesDomain
from tntorch_peid._source.function import GridFunction
from tntorch_peid._source.memo_source import MemoSource
from tntorch_peid._source.patch import Patch
from tntorch_peid._source.runner import Runner

from ..support import table

CPU = torch.device("cpu")


def task_of(values, seed):
    domain = AxesDomain([torch.arange(float(n)) for n in values.shape])
    function = GridFunction(table(values)["function"], "vectors", domain=domain)
    source = MemoSource.of(Runner(function), function)
    return Task(source, Sampler(seed, CPU), Accuracy([99] * (values.dim() - 1), 1e-8), source.grid.no_points())


def on_digits(values, shape):
    return left_orthogonal(rounded(from_dense(values, shape), [99] * (len(shape) - 1), 1e-12))


def numbers(points, train):
    return torch.arange(4096).view(*shape_of(train))[tuple(torch.cat(points).T)]


@pytest.mark.parametrize("shape", [[2] * 12, [4] * 6, [4, 1, 2, 2, 4, 4, 2, 4, 2, 1]])
@pytest.mark.parametrize("phase", [1, 1j])
def test_both_sides_of_every_jump_are_probed(shape, phase):
    x, places = torch.arange(4096), {1024: 1.0, 1531: 0.02, 2999: -0.3, 3001: 0.05}
    train = on_digits(phase * (x / 4096).exp() + sum(size * (x >= place) for place, size in places.items()), shape)
    probed = numbers([jumps.at_jumps(train)], train).tolist()
    assert probed[:8] == [1023, 1024, 2998, 2999, 3000, 3001, 1530, 1531]


def test_the_interval_in_which_a_kink_is_dropped_is_probed():
    """Both halves of the interval from 1,472 to 1,488 are smooth."""
    x = torch.arange(4096)
    train = on_digits((x - 1480).abs() / 4096 + (x / 4096).exp(), [2] * 12)
    assert set(numbers(jumps.where_features_end(train, Sampler(0, CPU)), train).tolist()) == set(range(1472, 1488))
    assert not jumps.where_features_end(on_digits((x / 300).sin(), [2] * 12), Sampler(0, CPU))


@pytest.mark.parametrize("phase", [1, 1j])
def test_a_small_faint_feature_and_its_neighbours_are_probed(phase):
    wave = sum(torch.meshgrid(*[torch.arange(8) / 5] * 4, indexing="ij")).sin() * phase
    feature = torch.zeros(8, 8, 8, 8)
    feature[2:4, 0, 5, 6:] = 1e-5
    smooth, marked = (Canonical.of(on_digits(x, [8] * 4)) for x in (wave, wave + feature))
    probed = leverage.at_rarities(marked, 100, Sampler(0, CPU))
    steps = torch.cdist(probed.double(), feature.nonzero().double(), p=1)
    assert steps.amin(0).tolist() == [0] * 4
    middles = len(leverage.at_rarities(smooth, 100, Sampler(0, CPU)))
    assert middles == leverage.PILOT.bit_length() - 1
    assert {0, 1} <= set(steps.amin(1)[middles:][:12].tolist()) <= {0, 1, 2}


def test_the_middle_of_the_smallest_feature_is_probed():
    box = torch.ones(12, 12, 12, 12)
    box[1:4, 6:11, 0:5, 7:10] = 2
    probed = leverage.at_rarities(Canonical.of(on_digits(box, [12] * 4)), 10, Sampler(0, CPU))
    assert [2, 8, 2, 8] in probed[:9].tolist()


def grid(n, d):
    return torch.meshgrid(*[torch.arange(n, dtype=torch.float64)] * d, indexing="ij")


def interleaved(matrix):
    bits = len(matrix).bit_length() - 1
    return matrix.reshape([2] * 2 * bits).permute([k + side for k in range(bits) for side in (0, bits)])


def features():
    """For each probe: what the train knows, and what the function has besides."""
    a, b, c, d = grid(16, 4)
    x, (row, column) = grid(2**16, 1)[0].view([2] * 16), grid(256, 2)
    smooth, line, disc = 1 + a + b + c + d, (x / 2**16).exp(), (row - 100.2).hypot(column - 130.4)
    steps = torch.stack([a, b, c, d]).sub(5).abs().amax(0)

    def bell(centre):
        return (-sum((v - centre).square() for v in (a, b, c, d))).exp()

    found = {
        "windows": (smooth, (b + c) % 2),
        "directions": (smooth + 1e-4 * c.cos() * (a == 0) * (b == 3) * (d == 9), (a == 0) * (b == 3) * (d == 9)),
        "steps": (line + (x > 30_001), x == 30_001),
        "dropped jumps": (line + (x - 30_016).abs() / 99, (x - 30_000).clamp_min(0) * (x < 30_010)),
        "lines": (interleaved(row == column), interleaved(row == column + 77)),
        "cell ends": (line, x == 2**15 - 1),
        "extremes": (smooth, a + b + 30 - c - d == 0),
        "neighbours": (smooth, (a == 7) & (b == 8) & (c == 7) & (d == 7)),
        "spread": (smooth, torch.stack([a - 6, b - 9, c - 5, d - 8]).abs().amax(0) < 3),
        "sparse windows": ((a == b) * (c + d + 1), (a == 3) & (b == 11)),
        "leverage": (steps.clamp_min(1), -1.0 * (steps == 0)),
        "edges": (interleaved(disc < 12), interleaved((row == 100) & (column == 143))),
        "ascent": (bell(2), bell(11) * ((bell(11) > 0.3) + 1e-9)),
    }
    return {name: (known.double(), feature.double()) for name, (known, feature) in found.items()}


@pytest.mark.parametrize("name", features())
def test_each_probe_finds_its_kind_of_feature(name):
    require_finds(name, *features()[name])


@pytest.mark.parametrize("total", [9, 255, 493])
def test_the_border_shows_an_antidiagonal_however_short(total):
    row, column = grid(256, 2)
    require_finds("lines", interleaved(row == column).double(), interleaved(row + column == total).double())


@pytest.mark.parametrize("mirrored", [False, True])
def test_a_line_is_probed_where_its_carry_is_rarest(mirrored):
    """Adding 129 carries into the eighth bit in one row of 128."""
    row, column = grid(512, 2)
    band = (511 - column if mirrored else column) == row + 129
    rare = band & (row % 128 == 127)
    require_finds("lines", interleaved(band & ~rare).double(), interleaved(rare).double())


def require_finds(name, known, feature):
    train, found = on_digits(known, list(known.shape)), 0
    root, pivots = torch.zeros(1, 0, dtype=torch.long), pivots_of(train)
    patches = list(map(Patch.block, [root, *pivots.left], known.shape, [*pivots.right, root]))
    blocks = [(patch, known[tuple(patch.indices().T)].view(patch.shape)) for patch in patches]
    canonical = Canonical.of(train)
    for seed in range(5):
        task = task_of(known + feature, seed)
        search = Search(task, [probe for probe in PROBES if probe.name == name])
        values = known[tuple(task.source.grid.measure.spread(64, task.sampler).T)]
        earlier = torch.full((1, known.dim()), 7 if known.dim() == 4 else 0)
        finds, probe = search.finds(canonical, Sets.of(canonical, blocks), 1e-8, values, earlier, blocks, is_wary=True)
        found += probe == name and bool(feature[tuple(finds[0])])
    assert found >= 4


def test_every_probe_has_such_a_test():
    assert {probe.name for probe in PROBES} == features().keys()


def test_importance_weights_give_an_unbiased_error():
    """Half of the points come from a proposal that lies where the error is largest."""
    total = sum(grid(12, 4))
    truth, miss = 1 + total / 40, (-total / 2).exp() + 1e-3
    train, proposal = (on_digits(x, [12] * 4) for x in (truth + miss, (-total / 2).exp()))
    check = Check(task_of(truth, 0), [proposal]).extend(500)
    assert check.errors(train)[0] == pytest.approx(float(miss.norm() / truth.norm()), rel=0.05)
