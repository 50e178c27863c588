import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.stats import binom
from sklearn.linear_model import LinearRegression

import nwb_mixdpfa as mx
from analyses.behaviour_null import smallest_p_values
from nwb_mixdpfa.fitting.covariates import binned_covariates
from nwb_mixdpfa.fitting.job import prepare
from tests.questions.planted import blocks, planted_fit


@pytest.fixture(scope="module")
def fit():
    paths = np.random.default_rng(0).normal(0, 0.1, (4, 300, 3)).cumsum(axis=1)
    return planted_fit(blocks(5, 4, 3, 1), paths=paths)


def test_a_tie_through_the_factors_is_found_in_that_cluster_alone(fit):
    own = fit.clusters.sel(cluster=1)
    speed = own["factors"].sum("factor") + np.random.default_rng(1).normal(0, 0.1, 300)
    table = mx.compare_behaviour(fit, speed.rename("speed"))
    assert table[["cluster", "n_units", "tied"]].values.tolist() == [[0, 5, False], [1, 4, True], [2, 3, False]]
    assert table["tied"].equals(table["correlation"] > table["threshold"])
    paths = np.column_stack([own["baseline"], own["factors"]])
    assert table["correlation"][1] ** 2 == pytest.approx(LinearRegression().fit(paths, speed).score(paths, speed))
    assert table["baseline_correlation"][1] == pytest.approx(xr.corr(speed, own["baseline"]).item())


@pytest.mark.parametrize("kind", ["random walk", "bouts"])
def test_unrelated_slow_signals_are_rarely_tied(kind):
    assert np.sum(smallest_p_values(kind, 60) <= 0.05) <= binom.ppf(0.99, 60, 0.05)


def test_channels_are_named_and_corrected_for(fit):
    values = np.random.default_rng(2).normal(size=(300, 4)).cumsum(axis=0)
    series = xr.DataArray(values, {"time": fit.counts["time"]}, ("time", "channel"), name="eye")
    many, one = mx.compare_behaviour(fit, series), mx.compare_behaviour(fit, series[:, 0])
    assert many["series"].unique().tolist() == [f"eye[{n}]" for n in range(4)]
    assert (many["threshold"][:3] > one["threshold"]).all()


def test_an_epoch_without_clusters_or_movement_has_no_rows(fit):
    moving = fit.clusters["baseline"][0].to_series()
    assert mx.compare_behaviour(planted_fit(np.arange(4)), moving).empty
    later = planted_fit(blocks(2, 2), counts=fit.counts[:4].assign_coords(time=fit.counts["time"] + 30))
    with pytest.warns(UserWarning, match="constant in later"):
        table = mx.compare_behaviour(
            {"first": fit, "later": later}, pd.concat([moving, pd.Series(0.0, moving.index + 30)])
        )
    assert set(table["epoch"]) == {"first"}


@pytest.mark.parametrize(
    "series, message",
    [
        (np.arange(300.0), "indexed by seconds"),
        (pd.Series(np.arange(300.0), 1000 + np.arange(300.0)), "runs from 1000"),
        (pd.Series(["a", "b"]), "numbers"),
        (pd.Series([np.nan, np.inf]), "no finite"),
    ],
)
def test_an_unusable_series_is_refused(fit, series, message):
    with pytest.raises(mx.InputError, match=message):
        mx.compare_behaviour(fit, series)


def test_covariates_and_questions_read_a_log_and_an_angle_alike(fit):
    times, rng = fit.counts["time"].values, np.random.default_rng(3)
    state = np.cumsum(rng.random(300) < 0.1) % 2
    changes = np.flatnonzero(np.diff(state, prepend=0))
    log = pd.Series(state[changes], times[changes] - 0.05, name="light")
    angle = pd.Series(np.cumsum(rng.uniform(0, 0.4, 300)) % (2 * np.pi), times, name="heading")
    plain = pd.DataFrame({"light": state, "heading[cos]": np.cos(angle), "heading[sin]": np.sin(angle)}, times)
    used = prepare(fit.counts, covariates=[log, angle]).covariates.table
    pd.testing.assert_frame_equal(used, plain.reset_index(drop=True).astype(float))
    found, expected = mx.compare_behaviour(fit, {"light": log, "heading": angle}), mx.compare_behaviour(fit, plain)
    pd.testing.assert_frame_equal(found, expected)
    assert mx.tuning(fit, log)["occupancy"].values == pytest.approx(0.1 * np.bincount(state))
    # A fit that took the angle as it was is followed and refitted with the same covariate.
    assert list(binned_covariates(angle, fit.counts, ["heading"])) == ["heading"]
    stored = xr.DataArray(angle.to_numpy()[:, None], {"covariate": ["heading"]}, ("time", "covariate"))
    assert prepare(fit.counts, covariates=stored).covariates.table["heading"].tolist() == angle.tolist()
