import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.stats import binom
from sklearn.linear_model import LinearRegression

import nwb_mixdpfa as mx
from analyses.behaviour_null import smallest_p_values
from nwb_mixdpfa.recordings.series import bin_series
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


def test_a_series_is_averaged_or_interpolated_but_gaps_stay(fit):
    centres = fit.counts["time"].values
    fine = np.arange(0.005, 30, 0.01)
    assert bin_series(pd.Series(fine, fine), fit.counts) == pytest.approx(centres)
    coarse = np.r_[0:11, 20:26].astype(float)
    binned = bin_series(pd.Series(2 * coarse, coarse), fit.counts)
    covered = (centres < 10) | ((centres > 20.1) & (centres < 25))
    assert binned[covered][1:] == pytest.approx(2 * centres[covered][1:], abs=0.11)
    assert np.isnan(binned[((centres > 10.1) & (centres < 19.9)) | (centres > 25.1)]).all()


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
