"""What is written comes back equal."""

import dataclasses
from datetime import datetime, timezone
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as hnp

import nwb_mixdpfa as mx
from nwb_mixdpfa.results.record import decode, encode
from tests.results.made_up import assert_same, made_up_fit, plain_counts

ODD = [
    "a/b",
    "a:b",
    "a b",
    "a_b",
    "a__b",
    "..",
    " ",
    "=1+1",
    "<b>CA1</b>",
    "{a: 1}",
    "海馬 🧠",
    "comparison",
    "x" * 300,
]
any_text = st.text(st.characters(), max_size=6) | st.sampled_from([*ODD, "", "nan", "a\0b", "\udc80"])
numeric = st.sampled_from(["?", "i1", "i2", "i8", "u1", "u8", "f4", "f8", ">f8", "M8[ns]", "m8[ns]"])
values = st.recursive(
    st.none()
    | st.booleans()
    | st.integers()
    | st.floats()
    | any_text
    | st.binary(max_size=4)
    | hnp.arrays(numeric, hnp.array_shapes(min_dims=0, min_side=0, max_side=3)),
    lambda inner: st.lists(inner, max_size=3) | st.tuples(inner, inner) | st.dictionaries(any_text, inner, max_size=3),
    max_leaves=6,
)


def through_a_record(value):
    return decode(encode(value, {}), None)


@settings(max_examples=150)
@given(values)
def test_any_nesting_of_plain_values(value):
    assert_same(through_a_record(value), value)


@pytest.mark.parametrize(
    "value",
    [
        np.float32(1.5),
        np.str_("text"),
        np.array([b"ab", b"c"]),
        datetime(2020, 1, 2, 3, tzinfo=timezone.utc),
        pd.DataFrame(),
        pd.DataFrame({"text": pd.Series([], dtype=str), "number": pd.Series([], dtype=int)}),
        pd.DataFrame({"a": ["x", None], "b": [(1.0,), ()], "c": [(1, 2), (3, 4)], "d": [1, "1"]}, index=["u", "v"]),
        pd.DataFrame({"a": pd.Categorical(["x", None], ["y", "x"], ordered=True), "b": pd.array([1, None], "Int64")}),
        pd.DataFrame([[1, 2]], columns=["same", "same"], index=pd.MultiIndex.from_tuples([("a", 1)], names=["e", "k"])),
        pd.Series(["a", None], dtype="string", name="text", index=[5, 5]),
        xr.Dataset({"p": 0.5, "n": (("a", "b"), [[1, 2]], {"unit": "Hz"})}, {"b": ["x", "y"]}, {"verdict": "fine"}),
    ],
    ids=lambda value: type(value).__name__,
)
def test_pandas_and_xarray_values(value):
    assert_same(through_a_record(value), value)


def test_an_exotic_attribute_is_kept_as_text_with_a_warning():
    with pytest.warns(UserWarning, match="stored as text"):
        assert through_a_record({"folder": Path("data")}) == {"folder": "data"}


@st.composite
def odd_fits(draw):
    n, n_bins = draw(st.integers(2, 6)), draw(st.integers(2, 9))
    counts = plain_counts(n, n_bins, seed=draw(st.integers(0, 9)))
    counts = counts.where(draw(hnp.arrays(bool, counts.shape, fill=st.just(True))))
    ids = draw(st.sampled_from([st.integers(-(2**62), 2**62), st.text(st.characters(codec="utf-8"), max_size=4)]))
    kind = draw(st.sampled_from([None, object]))
    extras = {
        "unit": np.array(draw(st.lists(ids, min_size=n, max_size=n, unique_by=lambda v: str(v).strip("\0"))), kind),
        "time": np.cumsum(draw(st.lists(st.sampled_from([0.1, 0.1, 3.0, -5.0]), min_size=n_bins, max_size=n_bins))),
        "segment": ("time", np.sort(draw(hnp.arrays("i8", n_bins, elements=st.integers(0, 2))))),
        "region": ("unit", np.array(draw(st.lists(st.sampled_from(ODD), min_size=n, max_size=n)))),
        "a/column": ("unit", draw(hnp.arrays(st.sampled_from(["?", "u8", "f4"]), n)), {"note": draw(any_text)}),
        "mask": (("unit", "time"), counts.values > 1),
        "mouse": "M1",
    }
    counts = counts.assign_coords({name: extras[name] for name in extras if draw(st.booleans())})
    counts.attrs = draw(st.dictionaries(any_text | st.just("bin_size"), values, max_size=3))
    labels = draw(st.sampled_from([np.zeros(n, int), np.arange(n), np.arange(n) // 2]))
    fit = made_up_fit(counts, labels=labels, most_factors=draw(st.integers(0, 2)), chains=draw(st.integers(1, 2)))
    return dataclasses.replace(fit, diagnostics={"verdict": draw(any_text), "more": draw(values)})


@settings(max_examples=12, phases=[Phase.generate])  # each example writes a file, so shrinking would take minutes
@given(fit=odd_fits(), name=st.sampled_from(ODD))
def test_any_fit(tmp_path_factory, fit, name):
    path = mx.write_results({name: fit}, output=tmp_path_factory.mktemp("any") / "results.nwb")
    assert_same(mx.read_results(path), {name: fit})


def test_epochs_whose_names_differ_only_in_punctuation_keep_their_own_fits_and_order(tmp_path):
    fits = {name: made_up_fit(plain_counts(), seed=seed) for seed, name in enumerate(["b", *ODD[:5], "a_b_2"])}
    assert_same(mx.read_results(mx.write_results(fits, output=tmp_path / "results.nwb")), fits)


def test_hundreds_of_unclustered_units_add_no_objects_and_no_second_copy(tmp_path):
    labels = np.r_[np.arange(40) // 20, np.arange(2, 262)]
    fit = made_up_fit(plain_counts(300, 200), labels=labels)
    path = mx.write_results({"rest": fit}, output=tmp_path / "results.nwb")
    assert_same(mx.read_results(path)["rest"], fit)
    with h5py.File(path) as file:
        assert len(file["processing/mixdpfa"]) < 15
    random_numbers = fit.similarity.nbytes + fit.expected_counts.nbytes + 3 * fit.clusters["baseline"].nbytes
    assert path.stat().st_size < 1.25 * random_numbers + 400_000
