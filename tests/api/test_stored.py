"""What users have stored opens whole. Never change a file in tests/data: add one for each new format."""

import io
import pickle
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import stats
from torch.distributions import AffineTransform, Categorical, Poisson, TransformedDistribution, Uniform

from tntorch_peid import PeidWarning, Pivots, SampleCache, Surrogate, peid_cross

from ..support import Counted, axes, cross, hilbert

DATA = Path(__file__).parents[1] / "data"


def restore(dump, path):
    with closing(sqlite3.connect(path)) as connection:
        connection.executescript((DATA / dump).read_text())


def test_pivots_pickled_by_53ac136():
    data = (DATA / "pivots_53ac136.pickle").read_bytes()
    assert b"tntorch_peid._pivots" in data
    pivots = pickle.loads(data)
    assert type(pivots) is Pivots
    assert [rows.tolist() for rows in pivots.left] == [[[0], [2]], [[0, 1], [2, 3]]]
    assert [rows.tolist() for rows in pivots.right] == [[[1, 4], [3, 0]], [[4], [0]]]


@pytest.mark.parametrize("public", [Pivots, PeidWarning, SampleCache, Surrogate])
def test_classes_pickle_under_their_public_names(public):
    assert pickle.dumps(public, 0).startswith(f"ctntorch_peid\n{public.__name__}\n".encode())


def test_a_surrogate_of_format_1():
    x = torch.rand(50, 2)
    for name in ("polynomial", "bits"):
        s = Surrogate.load(DATA / f"surrogate_format_1_{name}.pt")
        assert torch.allclose(s(x), torch.stack([x[:, 0] * x[:, 1], 1 + x[:, 0]], 1), atol=1e-12)
        assert s.info["stop_reason"] == "eps"


@pytest.mark.parametrize(
    "make", [lambda *source: cross(*source, ranks_tt=3), lambda *s: peid_cross(*s, return_info=True)]
)
def test_a_saved_info_loads_with_numpys_types_allowed_and_holds_no_samples(make):
    info, file = make(hilbert, axes(4, 16))[1], io.BytesIO()
    torch.save(info, file)
    assert len(pickle.dumps(info)) < 8000
    allowed = [np.ndarray, np.dtype, np.zeros(0).__reduce__()[0], *(type(np.dtype(kind)) for kind in "ilfd")]
    with torch.serialization.safe_globals(allowed):
        loaded = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    assert loaded.keys() == info.keys()
    assert float(loaded["val_eps"]) == float(info["val_eps"])


def test_a_surrogate_pickled_by_b302161_and_its_state_dict():
    x, other = torch.rand(50, 2), Surrogate.fit(torch.sin, {"t": range(3)})
    other.load_state_dict(torch.load(DATA / "state_dict_b302161.pt"))
    pickled = pickle.loads((DATA / "surrogate_b302161.pickle").read_bytes())
    for s in (pickled, other):
        assert torch.allclose(s(x), x[:, 0] * x[:, 1] + x[:, 0])
        assert (s.names, s.mean().item()) == (["x0", "x1"], pytest.approx(0.75))
    assert pickled.info["stop_reason"] == "eps"
    assert b"tntorch_peid._" not in pickle.dumps(pickled)


def test_a_surrogates_cache_by_b302161_serves_and_takes_more(tmp_path):
    restore("cache_of_a_surrogate_b302161.sql", tmp_path / "c")
    held, counted, x = len(SampleCache(tmp_path / "c")), Counted(lambda x, y: x * y + x), torch.rand(50, 2)
    s = Surrogate.fit(counted, [(0, 1)] * 2, bits=2, seed=0, cache=SampleCache(tmp_path / "c"))
    assert torch.allclose(s(x), counted.function(*x.T))
    assert len(SampleCache(tmp_path / "c")) == held + counted.count > held > 16
    assert not (torch.cat(counted.calls) * 8 % 2 == 1).all(1).any()  # no node was evaluated again


def test_a_surrogate_of_format_2():
    s = Surrogate.load(DATA / "surrogate_format_2.pt")
    assert s.names == ["load", "rate", "blades", "gain"]
    assert s([[11.0, 2.0, 3, 0.5]]).item() == pytest.approx(11 * 3 + np.log(2) * 0.5)


POINTS = [[0.5, 0.1, 2], [0.9, -0.4, 1]]


def test_a_surrogate_saved_and_pickled_by_cecffe9_and_its_state_dict():
    """It was fitted to (exp(a b) + c, a - b), and the values are those that it gave then."""
    values, other = (
        [[3.0512497620832884, 0.4000001927832433], [1.69781349423392, 1.3000006974487162]],
        Surrogate.fit(torch.sin, [(0, 1)], max_evals=9),
    )
    other.load_state_dict(torch.load(DATA / "state_dict_cecffe9.pt"))
    saved, pickled = (
        Surrogate.load(DATA / "surrogate_cecffe9.pt"),
        pickle.loads((DATA / "surrogate_cecffe9.pickle").read_bytes()),
    )
    saved.save(again := io.BytesIO())
    whole = saved, pickled, Surrogate.load(io.BytesIO(again.getvalue()))
    for s in (*whole, other):
        assert torch.allclose(s(POINTS), torch.tensor(values), rtol=1e-12)
        assert (s.names, s.runs) == (["a", "b", "c"], None)
    for s in whole:
        assert s.info["val_eps"] == 5.476704979276123e-05
        assert torch.allclose(
            s.error(POINTS), torch.full((2, 2), 1.87 * s.info["val_eps"]), rtol=0.02
        )  # times its size
    with pytest.raises(ValueError, match="stored no error.*fit again"):
        other.error(POINTS)


def test_a_regression_rests_on_a_cache_by_cecffe9(tmp_path):
    restore("cache_of_a_regression_cecffe9.sql", tmp_path / "c")
    counted = Counted(lambda x, y, z: (x * y).exp() + z)
    for budget in 0, 30:
        s = Surrogate.fit(counted, [(0, 1)] * 3, max_evals=budget, seed=0, cache=SampleCache(tmp_path / "c"))
        assert (s.info["history"][-2]["result"], counted.count) == (f"on {30 + budget} points", budget)
        assert torch.allclose(s.runs[1], counted.function(*s.runs[0].T))


def test_a_surrogate_of_format_3():
    s = Surrogate.load(DATA / "surrogate_format_3.pt")
    assert s(POINTS)[:, 0].tolist() == pytest.approx([3.051256340638659, 1.6978071345768744], rel=1e-12)
    assert s.error(POINTS)[:, 0].tolist() == pytest.approx([1.7755981e-4, 2.889471e-4], rel=1e-4)
    assert torch.allclose(s.runs[1][:, 1], s.runs[0][:, 0] - s.runs[0][:, 1])
    assert len(s.runs[0]) == 40
    assert s([0.5, 1e6, 1]).abs().max() < 100


def test_a_state_dict_of_format_3():
    s = Surrogate.fit(torch.sin, [(0, 1)])
    s.load_state_dict(torch.load(DATA / "surrogate_format_3.pt")["state"])
    assert s(POINTS)[:, 0].tolist() == pytest.approx([3.051256340638659, 1.6978071345768744], rel=1e-12)


def test_a_surrogate_of_format_4():
    """It is len(material) times the length, and has been in half precision."""
    s = Surrogate.load(DATA / "surrogate_format_4.pt")
    assert s([["oak", 0.1], ["steel", 2.001]]).tolist() == pytest.approx([0.3, 10], rel=1e-2)


def test_a_cache_by_cecffe9_keeps_the_nodes_of_a_law_whose_tail_is_now_deeper(tmp_path):
    restore("cache_of_a_heavy_tail_cecffe9.sql", tmp_path / "c")
    for name, budget, runs in ("c", 0, 12), ("c", 5, 17), ("new", 12, 12), ("new", 0, 12):
        options = {"max_evals": budget, "seed": 0, "cache": SampleCache(tmp_path / name)}
        x, y = Surrogate.fit(lambda x: x.log() + 5, [stats.lognorm(2)], **options).runs
        assert len(y) == runs
        assert torch.allclose(y, x[:, 0].log() + 5, rtol=1e-9)


def test_a_cache_by_cecffe9_opens_whole_for_laws_that_it_misread(tmp_path):
    restore("cache_of_misread_laws_cecffe9.sql", tmp_path / "c")
    inputs = {
        "gap": stats.rv_histogram(([97] + [0] * 8 + [3], np.arange(11))),
        "shifted": stats.binom(10, 0.3, loc=0.1),
        "listed": stats.rv_discrete(values=([-1e3, 0.1, 0.3], [0.2, 0.5, 0.3])),
        "switch": Categorical(torch.tensor([0, 0.5, 0.5])),
        "count": Poisson(3.0),
        "scaled": TransformedDistribution(Uniform(0.0, 1.0), AffineTransform(10.0, 3.0)),
    }
    counted, options = Counted(lambda x: x.sum(1)), {"max_evals": 0, "seed": 0, "cache": SampleCache(tmp_path / "c")}
    with pytest.warns(PeidWarning) as caught:
        x, y = Surrogate.fit(counted, inputs, "matrix", **options).runs
    assert len(y) == 30 and not counted.calls
    assert torch.allclose(y, x.sum(1), rtol=1e-9)
    gap, shifted = (str(warning.message) for warning in caught)
    assert "misread the law of bounds['gap']" in gap and caught[0].filename == __file__
    assert "2.849811 and 2.312613 in place of 3.1 and 2.1" in shifted

    x[:, 2] = x[:, 2].round(decimals=10)  # that release had 0.10000000000002274 for 0.1
    s = Surrogate.fit(counted, inputs, "matrix", data=(x, y), eps=1e-8, seed=0)
    assert s.mean().item() == pytest.approx(0.77 + 3.1 - 199.86 + 1.5 + 3 + 11.5, abs=1e-4)
    for other in stats.binom(10, 0.4, loc=0.1), stats.poisson(1e5):
        with pytest.raises(ValueError, match="made for another grid"):
            Surrogate.fit(counted, inputs | {"shifted": other}, "matrix", **options)
