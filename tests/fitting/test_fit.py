import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import nwb_mixdpfa as mx
from nwb_mixdpfa.fitting.run import assemble, build, prepare, refit, run_one
from tests.fitting.toy import assert_same_fit, toy_counts

pytestmark = pytest.mark.usefixtures("toy")
IDS = [f"u{number}" for number in range(9, 0, -1)]
FOUND = [1, 0, 2, 0, 1, 0, 1, 0, 3]


@pytest.fixture
def counts():
    coords = {
        "unit": IDS,
        "time": 0.05 + 0.1 * np.arange(400),
        "region": ("unit", ["<b>CA1</b>"] * 4 + ["LP"] * 5),
        "segment": ("time", np.repeat([0, 1, 0, 5], 100)),
    }
    return xr.DataArray(toy_counts(), coords, ("unit", "time"), attrs={"epoch": "<i>rest", "bin_size": 0.1})


def test_every_part_of_the_fit_lines_up_with_the_units(counts):
    fit = mx.fit(counts, chains=3, draws=30, priors={"nu": np.float32(0.5)}, seed=np.int64(7))
    assert fit.labels.values.tolist() == fit.units["cluster"].tolist() == FOUND
    assert fit.units.index.tolist() == fit.similarity["other_unit"].values.tolist() == IDS
    assert fit.units["clustered"].tolist() == [label < 2 for label in FOUND]
    assert fit.units["region"].tolist() == counts["region"].values.tolist()
    np.testing.assert_allclose(fit.units["offset"], counts.mean("time"), rtol=1e-6)
    assert fit.units["loadings"].tolist() == [(i, i) if label < 2 else () for i, label in enumerate(FOUND)]
    assert fit.clusters["n_units"].values.tolist() == [4, 3, 1, 1]
    assert fit.clusters["factors"].isnull().any(["time", "factor"]).values.tolist() == [False, False, True, True]
    assert fit.clusters["segment"].equals(counts["segment"])
    assert dict(fit.draws.sizes) == {"chain": 3, "draw": 30, "unit": 9}
    assert fit.map_labels.equals(fit.draws["labels"].isel(fit.draws["log_density"].argmax(...), drop=True))
    np.testing.assert_allclose(fit.expected_counts.mean("time"), counts.mean("time"), atol=0.02)
    settings = json.loads(json.dumps(fit.settings))
    assert (settings["seed"], settings["priors"]["nu"]) == (7, 0.5)
    assert (settings["noise"], settings["common_gain"]) == ("negative_binomial", True)
    assert settings["version"] == mx.__version__


def test_transposed_and_plain_counts_give_the_same_fit(counts):
    fit = mx.fit(counts)
    assert_same_fit(fit, mx.fit(counts.T))
    for plain in (counts.values.astype(np.uint8), counts.values.tolist(), xr.DataArray(counts.values)):
        np.testing.assert_array_equal(mx.fit(plain).similarity, fit.similarity)


def test_masked_entries_are_missing_and_the_callers_array_is_not_shared():
    values = toy_counts()
    assert np.array_equal(prepare(np.ma.masked_equal(values, 3)).counts.isnull(), values == 3)
    assert not np.shares_memory(prepare(values).counts.values, values)


def test_dynamics_restart_wherever_the_segment_changes(counts):
    assert np.flatnonzero(prepare(counts).observations().restarts).tolist() == [0, 100, 200, 300]


def test_one_run_at_a_time_gives_the_same_fit(counts):
    job = prepare(counts, seed=3, warmup=9, draws=9)
    results = [run_one(job, build(job), index) for index in range(4)[::-1]][::-1]
    assert_same_fit(assemble(job, build(job), results), mx.fit(counts, seed=3, warmup=9, draws=9))


def test_a_given_partition_is_matched_by_id_and_reported(counts):
    names = pd.Series(["b", "b", "a", "a", "a", None, "", -1, -1], index=IDS)
    shuffled = pd.concat([names.iloc[::-1], pd.Series({"another": "a"})])
    for labels in (names.tolist(), shuffled, shuffled.to_dict(), xr.DataArray(shuffled.rename_axis("unit"))):
        fit = mx.fit(counts, labels=labels)
        assert fit.labels.values.tolist() == fit.settings["labels"] == [1, 1, 0, 0, 0, 2, 3, 4, 5]
    assert fit.diagnostics["converged"]
    assert refit(fit, counts.isel(unit=[4, 0, 2])).labels.values.tolist() == [0, 1, 0]


@pytest.mark.parametrize(("init", "start"), [("one", [0] * 9), ("singletons", list(range(9))), (FOUND, FOUND)])
def test_init_reaches_the_chains(counts, init, start):
    job = prepare(counts, init=init)
    assert (job.start.labels.tolist(), job.start.fixed, job.record()["init"]) == (start, False, init)


def test_units_without_a_spike_are_left_alone(counts):
    counts[0], counts[4], counts[6], counts[:, 10] = np.nan, 0, 0, np.nan
    units = mx.fit(counts).units.iloc[[0, 4, 6]]
    assert not units["clustered"].any()
    assert units["confidence"].tolist() == [0, 0, 0]


@pytest.mark.parametrize(
    ("value", "message"), [(-1, "negative"), (0.5, "fractional"), (np.inf, "infinite"), (1e30, "above")]
)
def test_a_bad_count_is_named(counts, value, message):
    counts[2, 17] = value
    with pytest.raises(mx.InputError, match=f"unit u7 in bin 17 is {message}"):
        mx.fit(counts)


@pytest.mark.parametrize(
    ("counts", "message"),
    [
        (np.ones((1, 50)), "two units"),
        (np.ones((5, 0)), "two bins"),
        (np.ones(50), "shape"),
        (np.zeros((3, 50)), "not one spike"),
        (np.full((3, 50), np.nan), "missing"),
        ([[1, 2], [1]], "not a table|shape"),
        ([["1", "2"], ["3", "4"]], "Give numbers"),
        ("recording.nwb", "bin_spikes"),
        ({"rest": np.ones((3, 5)), "task": np.ones((4, 5))}, "same units"),
        (xr.DataArray(np.ones((3, 5)), dims=("neuron", "time")), "named 'unit' and 'time'"),
        (xr.DataArray(np.ones((3, 5)), {"unit": [4, 7, 4]}, ("unit", "time")), "id 4 occurs more than once"),
        (np.broadcast_to(1.0, (5000, 10**8)), "the limit is"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
@pytest.mark.filterwarnings("ignore:Creating an ndarray from ragged")
def test_unusable_counts_are_refused(counts, message):
    with pytest.raises(mx.InputError, match=message):
        mx.fit(counts)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "gibbs"}, "'collapsed' or 'paper'"),
        ({"noise": "gaussian"}, "'negative_binomial' or 'poisson'"),
        ({"method": "paper", "noise": "negative_binomial"}, "Poisson noise"),
        ({"common_gain": "no"}, "True or False"),
        ({"chains": 0}, "chains is 0"),
        ({"draws": 2.5}, "draws is 2.5"),
        ({"draws": 10**9}, "fewer draws"),
        ({"warmup": -1}, "warmup is -1"),
        ({"seed": None}, "seed is None"),
        ({"cores": 0}, "cores is 0"),
        ({"checkpoint": True}, "path of a folder"),
        ({"init": "random"}, "'one', 'singletons'"),
        ({"init": "one", "labels": FOUND}, "only one"),
        ({"labels": [0, 1]}, "each of the 9 units"),
        ({"labels": "region"}, "each of the 9 units"),
        ({"labels": pd.Series(FOUND)}, "no label for unit u9"),
        ({"priors": {"mu": 1}}, "no prior setting 'mu'"),
    ],
)
def test_unusable_settings_are_refused(counts, options, message):
    with pytest.raises(mx.InputError, match=message):
        mx.fit(counts, **options)


def test_a_fit_prints_its_findings_and_keeps_names_as_text(counts):
    fit = mx.fit(counts)
    for text in ("2 populations, 2 unclustered units", "<b>CA1</b> 2", fit.diagnostics["verdict"]):
        assert text in repr(fit)
    page = fit._repr_html_()
    assert "&lt;b&gt;CA1" in page
    assert "<b>" not in page
    assert "<i>" not in page
    assert "0 populations" in mx.fit(counts, labels=np.arange(9))._repr_html_()
