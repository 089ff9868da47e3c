"""Tables as they really come. Columns go by name, and rows by label."""

import enum
import io
import math
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

from tntorch_peid import PeidWarning, SampleCache, Surrogate

from ..support import Counted, distance

BOX = {"mass": (0, 1), "rate": (0, 1), "gain": (0, 1)}
STIFFNESS = {"wood": 11.0, "steel": 200.0, "glass": 70.0}


def model(mass, rate, gain):
    return mass + 2 * rate + 4 * gain + mass * rate


@pytest.fixture(scope="module")
def s():
    return Surrogate.fit(model, BOX, max_evals=40, seed=0)


@pytest.fixture
def table():
    found = pd.DataFrame(np.random.default_rng(0).random((40, 3)), columns=["gain", "mass", "rate"])
    return found.assign(y=model(found.mass, found.rate, found.gain))


def is_the_model(s):
    x = torch.rand(200, 3) * 0.8 + 0.1
    return distance(s(dict(zip(BOX, x.T, strict=True))), model(*x.T)) < 1e-3


FORMS = {
    "frame": lambda table: table,
    "nullable": lambda table: table.convert_dtypes(),
    "objects": lambda table: table.astype(object),
    "text": lambda table: table.astype(str),
    "dict of lists": lambda table: table.to_dict("list"),
    "dict of series": lambda table: dict(table) | {"rate": table.rate[::-1]},
    "records": lambda table: table.to_dict("records"),
    "structured": lambda table: table.to_records(),
    "masked structured": lambda table: np.ma.array(np.array(table.to_records())),
    "named tuples": lambda table: list(table.itertuples()),
    "rows": lambda table: [row for _, row in table.iterrows()],
}


@pytest.mark.parametrize("form", FORMS)
def test_every_table_goes_by_name(s, table, form):
    given, x = FORMS[form](table), torch.tensor(table[list(BOX)].to_numpy())
    assert torch.equal(s(given), s(x))
    assert torch.equal(s.error(given), s.error(x))
    assert torch.equal(Surrogate.fit(None, BOX, data=(given, table.y), seed=0).runs[0], x)


def test_a_single_row_goes_by_name(s, table):
    for row in table.iloc[3], table.iloc[3].to_dict(), table.to_records()[3], list(table.itertuples())[3]:
        assert s(row).item() == pytest.approx(table.y[3], rel=1e-4)
    assert s({"gain": 0.5, "rate": [0, 1], "mass": 0}).tolist() == pytest.approx([2, 4], rel=1e-4)


def test_hints_go_by_name():
    def peak(a, b):
        return 1 + (-1e4 * ((a - 0.2).square() + (b - 0.7).square())).exp()

    for hints in pd.DataFrame({"b": [0.7], "a": [0.2]}), pd.Series({"b": 0.7, "a": 0.2}), {"b": 0.7, "a": 0.2}:
        counted = Counted(peak)
        Surrogate.fit(counted, {"a": (0, 1), "b": (0, 1)}, hints=hints, max_evals=20, suppress_warnings=True, seed=0)
        assert (torch.cat(counted.calls) - torch.tensor([0.2, 0.7])).norm(dim=1).min() < 2e-3


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (["gain", "Mass", "rate"], r"no column 'mass' \(the nearest is 'Mass'\)"),
        ([" gain", " mass", " rate"], r"no column 'mass' \(the nearest is ' mass'\)"),
        (["\ufeffgain", "mass", "rate"], r"no column 'gain' \(the nearest is '\\ufeffgain'\)"),
        (["gain", "mass", "other"], "no column 'rate'. Give"),
        (["mass", "mass", "rate"], "2 columns 'mass'"),
    ],
)
def test_a_missing_name_shows_the_nearest(s, table, labels, message):
    given = table.iloc[:, :3].set_axis(labels, axis=1)
    calls = (
        s,
        s.error,
        lambda x: Surrogate.fit(None, BOX, data=(x, table.y)),
        lambda x: Surrogate.fit(model, BOX, hints=x),
    )
    for call in calls:
        with pytest.raises(ValueError, match=message):
            call(given)


@pytest.mark.parametrize("labels", [[0, 1, 2], ["c", "b", "a"]])
def test_other_tables_go_by_position(s, table, labels):
    given = table[list(BOX)].set_axis(labels, axis=1)
    assert torch.equal(s(given), s(given.to_numpy()))
    assert torch.equal(s(given.iloc[0]), s(given.to_numpy()[0]))
    assert is_the_model(Surrogate.fit(None, BOX, data=(given, table.y), seed=0))
    with pytest.raises(ValueError, match="has the columns.*exactly 3"):
        s(given.assign(more=0.5))


def test_a_series_is_a_column_of_one_input():
    s = Surrogate.fit(torch.exp, {"t": (0, 1)})
    for index in None, ["first", "second"]:
        assert s(pd.Series([0, 1], index)).tolist() == pytest.approx([1, math.e], rel=1e-5)


def test_rows_are_paired_by_their_labels(table):
    shuffled = table.sample(frac=1, random_state=0)
    for x, y in (table, shuffled.y), (shuffled, table[["y"]]), (dict(shuffled), {"y": table.y}):
        assert is_the_model(Surrogate.fit(None, BOX, data=(x, y), seed=0))
    twice = table.set_axis(np.arange(40) % 20)
    for x, y in (table, table.y.set_axis(range(41, 1, -1))), (shuffled, shuffled.y.to_numpy()), (twice, twice.y):
        assert is_the_model(Surrogate.fit(None, BOX, data=(x, y), seed=0))
    with pytest.raises(ValueError, match="same row labels.*repeated"):
        Surrogate.fit(None, BOX, data=(twice, twice.y[::-1]))


@pytest.mark.parametrize(
    "bounds_of",
    [
        lambda x: x.agg(["min", "max"]),
        lambda x: x.agg(["max", "min"]).T,
        lambda x: x.describe(),
        lambda x: x.describe().T,
        lambda x: pd.DataFrame({"Lower": x.min(), "Upper": x.max()}),
        lambda x: pd.Series({name: (x[name].min(), x[name].max()) for name in x}),
    ],
)
@pytest.mark.parametrize("d", [1, 2, 3])
def test_bounds_from_a_table(table, bounds_of, d):
    x = table.iloc[:, :d] * [1, 10, 100][:d]
    s = Surrogate.fit(lambda *x: sum(x), bounds_of(x), nodes=2)
    assert (s.names, s.bounds.tolist()) == (list(x), x.agg(["min", "max"]).T.to_numpy().tolist())


def test_a_table_of_bounds_without_named_ends():
    assert Surrogate.fit(torch.add, pd.DataFrame([(0, 1), (2, 3)]), nodes=2).bounds.tolist() == [[0, 1], [2, 3]]
    assert Surrogate.fit(model, pd.DataFrame(BOX), nodes=2).names == list(BOX)
    with pytest.raises(ValueError, match="do not tell where the ends are"):
        Surrogate.fit(torch.add, pd.DataFrame({"a": (0, 1), "b": (2, 3)}))


MISSING = {
    "masked": lambda values, gaps: np.ma.array(values, mask=gaps),
    "masked rows": lambda values, gaps: list(np.ma.array(values, mask=gaps)),
    "NaT": lambda values, gaps: np.where(gaps, np.timedelta64("NaT", "s"), values.astype("m8[s]")),
    "NA": lambda values, gaps: pd.Series(values, dtype="Int64").mask(gaps),
    "None": lambda values, gaps: np.where(gaps, None, values).tolist(),
    "pandas' NaT": lambda values, gaps: np.where(gaps, pd.NaT, values),
}


@pytest.mark.parametrize("kind", MISSING)
def test_a_missing_entry_is_no_number(kind):
    x = np.arange(20)
    gaps, options = x % 7 == 3, {"function": None, "bounds": {"t": (0, 19)}, "seed": 0}
    with pytest.raises(ValueError, match="y is missing or not finite in row 3, and 3 in all"):
        Surrogate.fit(**options, data=(x, MISSING[kind](2 * x, gaps)))
    with pytest.warns(PeidWarning, match="failed at 3 points"):
        s = Surrogate.fit(**options, data=(x, MISSING[kind](2 * x + 1000 * gaps, gaps)), on_failure="skip")
    assert s([3.0]).item() == pytest.approx(6, rel=1e-4)
    for call in s, lambda points: Surrogate.fit(**options, data=({"t": points}, x)):
        with pytest.raises(ValueError, match=r"\[3\].*nan on axis 't'.*missing value"):
            call(MISSING[kind](x, gaps))


@pytest.mark.parametrize("dtype", ["float32", "Float32"])
def test_booleans_and_a_float32_column_beside_others(table, dtype):
    steps, width = [1 / 3, 1 / 3 + 1e-7, 2 / 3], 1e6 + 0.6
    bounds = {"on": {False, True}, "step": set(steps), "width": (0, width), "rate": (0, 1)}
    given = table.assign(on=table.gain > 0.5, step=np.resize(steps, 40), width=np.linspace(0, width, 40))
    y, given = given.on + given.step + given.rate, given.astype({"step": dtype, "width": dtype})
    s = Surrogate.fit(None, bounds, data=(given, y), seed=0)
    assert np.allclose(s(given), y, atol=1e-4)
    assert (s.runs[0][:, 1].unique().tolist(), s.runs[0][:, 2].max()) == (steps, width)


@pytest.mark.parametrize("far", [1e20, -9999, 1e300, 10])
def test_a_row_far_beyond_its_law_is_left_out(far):
    x = torch.randn(60, 2)
    y, laws = x[:, 0].sin() + x[:, 1], {"a": stats.norm(), "b": stats.norm()}
    x[7, 1] = far
    with pytest.warns(PeidWarning, match=r"1 rows of data were left out.*x\[7\] has .* on axis 'b'"):
        s = Surrogate.fit(None, laws, data=(x, y), seed=0)
    assert s([0.3, 0.4]).item() == pytest.approx(math.sin(0.3) + 0.4, abs=1e-3)
    with pytest.raises(ValueError, match="Every row is as far out"):
        Surrogate.fit(None, laws, data=(x[7:8], y[7:8]))


def test_rows_at_the_origin_of_a_logarithm_are_no_stray_rows():
    x = stats.pareto(3).rvs(200, random_state=0).round(2)
    assert (x == 1).any()
    s = Surrogate.fit(None, [stats.pareto(3)], data=(x, 1 / (1 + x)), seed=0)
    assert s([1.01, 1.5]).tolist() == pytest.approx([1 / 2.01, 1 / 2.5], abs=1e-3)


def test_the_far_runs_of_a_cross_are_no_stray_rows():
    first = Surrogate.fit(torch.tanh, [stats.norm()], max_evals=5000, eps=1e-8, seed=0)
    assert first.runs[0].abs().max() > 7
    assert Surrogate.fit(None, [stats.norm()], data=first.runs, seed=0)([0.5]).item() == pytest.approx(0.4621, abs=1e-2)


def sag(material, length, braced):
    return length**2 / STIFFNESS[material] / (1 + braced)


@pytest.fixture
def beams():
    rng = np.random.default_rng(0)
    found = pd.DataFrame(
        {"material": rng.choice(list(STIFFNESS), 90), "length": rng.uniform(1, 2, 90), "braced": rng.random(90) < 0.5}
    )
    return found.assign(sag=[sag(*row) for row in found.itertuples(index=False)])


BEAM = {"material": set(STIFFNESS), "length": (1, 2), "braced": {False, True}}


@pytest.mark.parametrize("types", [{}, {"material": "category", "braced": "boolean"}, {"material": object}])
def test_bounds_from_the_data(beams, types):
    given, held = beams.astype(types)[:70], beams[70:].query("1.1 < length < 1.9")
    s = Surrogate.fit(None, None, data=(given, given.sag), seed=0)
    low, high = given.length.agg(["min", "max"])
    assert s.names == list(BEAM)
    assert np.allclose(s.bounds, [(0, 2), (low - (high - low) / 69, high + (high - low) / 69), (0, 1)], rtol=1e-14)
    assert np.allclose(s(held.iloc[:, ::-1]), held.sag, rtol=1e-2)
    with pytest.raises(ValueError, match="takes only 0, 1"):
        s(held.assign(braced=0.5))
    assert set(Surrogate.design(None, 9, data=(given, given.sag), seed=0)) == set(BEAM)


@pytest.mark.filterwarnings("error")
def test_bounds_from_arrays_and_lists(beams):
    x = torch.cat([torch.rand(30, 2), torch.full((30, 1), 9.81)], 1)
    s = Surrogate.fit(None, data=(x, x.sum(1)), seed=0)
    assert (s.names, s.bounds[2].tolist()) == (["x0", "x1", "x2"], [9.81, 9.81])
    assert distance(s(x), x.sum(1)) < 1e-6
    rows = beams.iloc[:, :3].to_numpy().tolist()
    assert np.allclose(Surrogate.fit(None, None, data=(rows, beams.sag), seed=0)(rows), beams.sag, rtol=1e-2)


def test_the_outputs_column_is_known_by_its_values(table):
    assert Surrogate.fit(None, None, data=(table, table.y.to_numpy()), seed=0).names == ["gain", "mass", "rate"]
    assert list(Surrogate.design(None, 3, data=(table.mass, table.y))) == ["mass"]
    assert Surrogate.fit(None, None, data=(table[["mass"]], 2 * table.mass), seed=0).names == ["mass"]


@pytest.mark.parametrize(
    ("x", "message"),
    [
        ({"id": ["a", "b", "c"]}, "Column 'id' .* most rows have a string of their own"),
        ({"t": [math.nan] * 3}, "Column 't' .* no finite number"),
        ({"t": [1.0, "n.a.", 2.0]}, "Column 't' .* no array of numbers"),
        (np.zeros((3, 0)), r"shape \(3, 0\)"),
    ],
)
def test_data_that_give_no_bounds(x, message):
    with pytest.raises(ValueError, match=message):
        Surrogate.fit(None, None, data=(x, [1, 2, 3]))
    with pytest.raises(TypeError, match="bounds is None, and there are no data"):
        Surrogate.fit(torch.sin)


def test_a_table_without_rows_or_outputs(table):
    with pytest.raises(ValueError, match="of data's x has no rows"):
        Surrogate.fit(None, None, data=(table[:0], table.y[:0]))
    with pytest.raises(ValueError, match=r"data's y has shape \(\d+, 0\).*or correct it"):
        Surrogate.fit(None, None, data=(table, table[[]]))


def test_a_scalar_function_gets_the_string_and_others_its_place(beams):
    def by_place(material, length, braced):
        return length**2 / torch.tensor([70.0, 200, 11])[material.long()] / (1 + braced)

    for s in Surrogate.fit(sag, BEAM, "scalars", seed=0), Surrogate.fit(by_place, BEAM, seed=0):
        assert np.allclose(s(beams), beams.sag)
        for point in ["steel", 2, True], torch.tensor([1, 2, 1]), {"length": 2, "braced": 1, "material": b"steel"}:
            assert s(point).item() == pytest.approx(0.01)
    with pytest.raises(ValueError, match=r"'Steel', which is none of .* \(the nearest is 'steel'\)"):
        s(["Steel", 2, True])


def test_strings_in_every_way_to_store(beams):
    s, file, other = Surrogate.fit(sag, BEAM, "scalars"), io.BytesIO(), Surrogate.fit(torch.sin, [(0, 1)])
    s.save(file)
    other.load_state_dict(s.state_dict())
    for copy in Surrogate.load(io.BytesIO(file.getvalue())), pickle.loads(pickle.dumps(s)), other:
        assert torch.equal(copy(beams), s(beams))


def test_a_design_holds_strings_and_its_runs_go_on():
    first = pd.DataFrame(Surrogate.design(BEAM, 30, seed=0))
    assert set(first.material) == set(STIFFNESS)
    s = Surrogate.fit(None, BEAM, data=(first, [sag(*row) for row in first.itertuples(index=False)]), seed=0)
    s = Surrogate.fit(sag, BEAM, "scalars", data=s.runs, max_evals=30, seed=0)
    unnamed = Surrogate.design(list(BEAM.values()), 10, data=first.to_numpy(), seed=0)
    assert np.allclose(s(unnamed), [sag(*row) for row in unnamed], rtol=1e-3)


def test_strings_that_a_reader_has_made_numbers_are_not_taken_as_places():
    s = Surrogate.fit(lambda grade: float(grade), {"grade": {"1", "2", "10"}}, "scalars")
    assert s({"grade": ["2", "10"]}).tolist() == pytest.approx([2, 10])
    with pytest.raises(ValueError, match="has 2, which is none of the strings"):
        s(pd.read_csv(io.StringIO("grade\n2\n")))


def test_members_of_an_enumeration_of_strings():
    kinds = enum.Enum("Kind", {"A": "wood", "B": "steel"}, type=str)
    assert Surrogate.fit(STIFFNESS.get, [set(kinds)], "scalars")([kinds.B, "wood"]).tolist() == pytest.approx([200, 11])


def test_a_cache_tells_other_strings_apart():
    cache = SampleCache()
    Surrogate.fit(len, [{"a", "bb"}], "scalars", cache=cache)
    with pytest.raises(ValueError, match="another grid"):
        Surrogate.fit(len, [{"a", "bbb"}], "scalars", cache=cache)
