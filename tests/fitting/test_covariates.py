"""Covariates, from the argument to the stored file and the refit."""

import dataclasses
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.ndimage import gaussian_filter1d
from sklearn.metrics import adjusted_rand_score

import nwb_mixdpfa as mx
from nwb_mixdpfa.fitting.job import prepare
from nwb_mixdpfa.fitting.run import refit
from tests.results.made_up import assert_same

SHORT = {"chains": 2, "warmup": 4, "draws": 2, "progress": False}


@pytest.fixture(scope="module")
def truth():
    return mx.simulate("brain-wide", n_clusters=4, units_per_cluster=8, n_bins=800, n_signals=8, offset_mean=0, seed=0)


@pytest.fixture(scope="module")
def given(truth):
    return truth.signals.to_pandas().rename(columns="stimulus_{}".format)


@pytest.fixture(scope="module")
def fit(truth, given):
    return mx.fit(truth.counts, covariates=given, shared=0, **SHORT | {"chains": 4, "draws": 4})


def test_populations_are_found_beneath_known_regressors(truth, fit):
    assert adjusted_rand_score(truth.labels, fit.labels) > 0.9
    assert np.corrcoef(fit.background["covariate_weight"].values.ravel(), truth.coupling.values.ravel())[0, 1] > 0.9


def test_populations_are_found_beneath_each_units_own_response():
    truth, rng = mx.simulate("brain-wide", n_clusters=4, units_per_cluster=8, n_signals=0), np.random.default_rng(0)
    response = gaussian_filter1d(rng.normal(size=(32, 20)), 2, axis=1)
    counts = truth.counts.copy(data=rng.poisson(truth.expected_counts * np.exp(np.tile(2 * response, 50))))
    fit = mx.fit(counts.assign_coords(segment=("time", np.arange(1000) // 20)), covariates="trial_average")
    assert adjusted_rand_score(truth.labels, fit.labels) > 0.9
    assert "trial_average" in repr(fit)


def test_the_background_is_stored_and_refitted_on_a_part_of_the_bins(fit, given, tmp_path):
    stored = mx.read_results(mx.write_results({"all": fit}, output=tmp_path / "out.nwb"))["all"]
    assert_same(stored, fit)
    half = refit(stored, stored.counts[:, 400:], slice(400, None), labels=fit.labels, progress=False)
    np.testing.assert_array_equal(half.background["covariates"], given.iloc[400:])
    assert half.settings["covariates"] == list(given)


def test_a_fit_of_the_first_release_is_refitted_with_the_model_that_it_had():
    old = mx.read_results(Path(__file__).parents[1] / "results" / "format_1.nwb")["rest"]
    assert old.background is None
    for gain, shared in ((True, None), (False, 0)):
        settings = old.settings | {"common_gain": gain, "chains": 1, "warmup": 6, "draws": 2}
        new = refit(dataclasses.replace(old, settings=settings), old.counts, progress=False).settings
        assert (new["drift"], new["common_gain"], new["shared"]) == (False, gain, shared)


def test_a_series_on_its_own_clock_is_averaged_in_each_bin(truth):
    times = np.arange(0.0125, 80, 0.025)
    table = prepare(truth.counts, covariates=pd.Series(np.sin(times), times, name="speed")).covariates.table
    np.testing.assert_allclose(table["speed"], np.sin(times).reshape(-1, 4).mean(axis=1))


def test_collinear_covariates_share_their_weight(truth, given):
    twice = given.assign(copy=given["stimulus_0"])
    weights = mx.fit(truth.counts, covariates=twice, labels=truth.labels, **SHORT).background["covariate_weight"].values
    np.testing.assert_allclose(weights[:, 0], weights[:, -1], atol=0.01)
    assert np.corrcoef(weights[:, 0], truth.coupling[:, 0])[0, 1] > 0.9


def test_constants_and_gaps_are_named(truth, given):
    with pytest.warns(UserWarning, match="light is constant"):
        assert "light" not in prepare(truth.counts, covariates=given.assign(light=1.0)).covariates.names
    gapped = given["stimulus_1"].where(np.arange(800) >= 100)
    with pytest.warns(UserWarning, match="stimulus_1 is missing in 100 of 800 bins"):
        assert prepare(truth.counts, covariates=gapped).covariates.table.notna().all(axis=None)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"covariates": pd.Series(np.arange(800.0), 1000 + 0.1 * np.arange(800))}, "recording's clock"),
        ({"covariates": pd.Series(np.arange(800.0), 50 + 100.0 * np.arange(800))}, "recording's clock"),
        ({"covariates": np.ones((3, 800))}, "a row for each bin"),
        ({"covariates": xr.DataArray(np.full(800, np.nan), dims="time")}, "missing in 100%"),
        ({"covariates": pd.Series(["left"] * 800)}, "does not hold numbers"),
        ({"covariates": "running_speed"}, "session.time_series"),
        ({"covariates": "trial_average"}, "at least 4 trials"),
        ({"shared": -1}, "number of signals"),
        ({"shared": 2, "common_gain": False}, "contradicts"),
        ({"drift": "yes"}, "True or False"),
        ({"method": "paper", "drift": True}, "use the collapsed method"),
        ({"method": "paper", "shared": 2}, "use the collapsed method"),
        ({"method": "paper", "covariates": np.arange(800.0)}, "use the collapsed method"),
    ],
)
def test_what_cannot_be_used_is_refused(truth, options, cause):
    with pytest.raises(mx.InputError, match=cause):
        mx.fit(truth.counts, **options)


def test_a_checkpoint_of_other_covariates_is_refused(truth, given, tmp_path):
    options = {"labels": truth.labels, "checkpoint": tmp_path, **SHORT}
    mx.fit(truth.counts, covariates=given, **options)
    with pytest.raises(mx.InputError, match="checkpoint"):
        mx.fit(truth.counts, covariates=given**2, **options)
