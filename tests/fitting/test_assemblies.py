"""What the fine resolution finds, and what it must not."""

import numpy as np
import pytest
import xarray as xr
from scipy.ndimage import gaussian_filter1d
from scipy.stats import zscore
from sklearn.metrics import adjusted_rand_score

import nwb_mixdpfa as mx
from nwb_mixdpfa.fitting.run import assemble, build, prepare, refit, run_one
from nwb_mixdpfa.sampler import runner
from nwb_mixdpfa.sampler.checkpoint import Checkpoint
from tests.fitting.toy import assert_same_fit

N_BINS, TRUTH = 1000, np.r_[np.repeat(np.arange(3), 8), 3:15]
QUICK = {"resolution": "fine", "chains": 2, "draws": 6, "progress": False}


def paths(rng, number):
    return zscore(gaussian_filter1d(rng.normal(size=(number, N_BINS)), 3), axis=1)


def world(seed):
    """Log rates of three assemblies with members of either sign, and of units alone."""
    rng = np.random.default_rng(seed)
    weights = 0.6 * rng.uniform(0.7, 1.3, len(TRUTH)) * np.where(np.arange(len(TRUTH)) % 4 == 0, -1, 1) * (TRUTH < 3)
    courses = paths(rng, TRUTH.max() + 1)
    return rng, rng.normal(0, 0.3, (len(TRUTH), 1)) + weights[:, None] * courses[TRUTH], weights, courses


def spikes(rng, log_rates):
    return rng.poisson(np.exp(log_rates)).astype(float)


def found(counts, **options):
    return adjusted_rand_score(TRUTH, mx.fit(counts, **QUICK | options).labels)


@pytest.fixture(scope="module")
def fitted():
    rng, log_rates, weights, courses = world(0)
    return mx.fit(spikes(rng, log_rates), **QUICK), log_rates, weights, courses


def test_assemblies_have_their_trajectory_its_band_and_their_members_signs(fitted):
    fit, log_rates, weights, courses = fitted
    assert adjusted_rand_score(TRUTH, fit.labels) == 1 and not fit.clusters["n_factors"].any()
    assert fit.units["assembly"].tolist() == np.where(TRUTH < 3, fit.labels, -1).tolist()
    assert np.corrcoef(fit.units["baseline_loading"][:24], weights[:24])[0, 1] > 0.97
    for group in range(3):
        own = fit.clusters.sel(cluster=int(fit.labels[8 * group]))
        truth = courses[group] * np.abs(weights[group == TRUTH]).mean()
        assert np.corrcoef(own["baseline"], truth)[0, 1] > 0.9
        assert ((own["baseline_low"] < truth) & (truth < own["baseline_high"])).mean() > 0.88
    assert np.corrcoef(np.log(fit.expected_counts.values[:24]).ravel(), log_rates[:24].ravel())[0, 1] > 0.9
    assert "3 assemblies" in repr(fit) and "population" not in repr(fit)


def test_assemblies_are_followed_through_new_counts(fitted):
    fit, log_rates, _, courses = fitted
    followed = mx.transform(fit, spikes(np.random.default_rng(1), log_rates[:, ::-1]))
    for group in range(3):
        own = followed["baseline"].sel(cluster=int(fit.labels[8 * group]))
        assert np.corrcoef(own, courses[group, ::-1])[0, 1] > 0.9


def test_cores_workers_and_checkpoints_change_nothing(fitted, all_cores, tmp_path, monkeypatch):
    counts, options = fitted[0].counts[:, :150], QUICK | {"checkpoint": tmp_path}
    save = Checkpoint.save
    monkeypatch.setattr(runner, "SAVE_EVERY", 0)
    monkeypatch.setattr(Checkpoint, "save", lambda self, i, data: data["steps"] == 3 and save(self, i, data))
    whole = mx.fit(counts, **options, cores=2)
    assert_same_fit(whole, mx.fit(counts, **options, cores=1))
    job = prepare(counts, resolution="fine", chains=2, draws=6)
    assert_same_fit(whole, assemble(job, build(job), [run_one(job, build(job), index) for index in range(2)]))


def test_artefacts_and_gaps_that_units_share_join_nothing():
    rng, log_rates, *_ = world(1)
    counts = spikes(rng, log_rates + np.cumsum(rng.normal(size=log_rates.shape), axis=1) / 40)
    counts[:, 50::100] += 10
    counts[::2, 200:500], counts[:, 600:640], counts[-1] = np.nan, np.nan, 0
    fit = mx.fit(counts, **QUICK)
    assert adjusted_rand_score(TRUTH, fit.labels) > 0.9 and not fit.units["clustered"][24:].any()
    assert fit.background.attrs["artefact_bins"] == list(range(50, N_BINS, 100)) and "10 bins" in " ".join(
        repr(fit).split()
    )
    assert np.isfinite(fit.expected_counts).all()


def test_what_all_units_follow_can_be_given_or_inferred():
    rng, log_rates, *_ = world(2)
    (speed,) = paths(rng, 1)
    counts = spikes(rng, log_rates + rng.normal(0.7, 0.3, (len(TRUTH), 1)) * speed)
    assert found(counts) < 0.7
    assert found(counts, covariates=speed) > 0.95 and found(counts, shared=1) > 0.95
    assert mx.fit(counts, **QUICK, shared="auto").background.sizes["signal"] == 1


def test_a_response_to_the_trial_makes_no_assembly_once_it_is_a_covariate():
    rng, log_rates, *_ = world(3)
    response = rng.uniform(1, 2.5, (len(TRUTH), 1)) * np.tile(np.exp(-0.2 * (np.arange(20) - 5) ** 2), 50)
    segment = ("time", np.arange(N_BINS) // 20)
    counts = xr.DataArray(spikes(rng, log_rates + response - 0.5), {"segment": segment}, ("unit", "time"))
    assert found(counts) < 0.7 and found(counts, covariates="trial_average") > 0.95


@pytest.mark.parametrize("n_bins", [2, 9, 60])
def test_short_epochs_of_independent_units_have_none(n_bins):
    fit = mx.fit(np.random.default_rng(0).poisson(2, (12, n_bins)), **QUICK)
    assert not fit.units["clustered"].any() and "No units were joined" in fit.diagnostics["verdict"]


def test_a_default_fit_has_the_assemblies_of_the_fine_one_and_points_to_them(monkeypatch):
    rng = np.random.default_rng(4)
    gain, *own = paths(rng, 3)[:, :400]
    counts = spikes(rng, 0.5 + 0.6 * gain + 0.3 * np.repeat(own, 6, axis=0))
    monkeypatch.setattr("nwb_mixdpfa.sampler.populations.Search.climb", lambda search, _: search)  # keeps its start
    fit = mx.fit(counts, chains=1, draws=2, init="one", shared=0, progress=False)
    assert fit.units["assembly"].tolist() == mx.fit(counts, resolution="fine", progress=False).labels.values.tolist()
    assert fit.units["assembly"].tolist() == [0] * 6 + [1] * 6
    assert "holds 12 of the 12 units. Look at the 2 assemblies" in fit.diagnostics["verdict"]
    assert "assembly" not in refit(fit, fit.counts, progress=False).units


@pytest.mark.parametrize("options", [{"method": "paper"}, {"init": "one"}])
def test_options_of_the_other_searches_are_refused(options):
    with pytest.raises(mx.InputError, match="search of their own"):
        mx.fit(np.ones((4, 50)), resolution="fine", **options)


def test_the_halves_of_a_real_recording_agree_and_shifted_counts_join_nothing(recordings):
    counts = np.loadtxt(recordings / "allen_719161530" / "Y.csv", delimiter=",")[:, 60:660]
    first, second = (mx.fit(half, resolution="fine", progress=False) for half in np.split(counts, 2, axis=1))
    assert adjusted_rand_score(first.labels, second.labels) > 0.5
    shifted = [np.roll(row, lag) for row, lag in zip(counts, np.random.default_rng(0).permutation(600), strict=False)]
    assert mx.fit(np.array(shifted), **QUICK).clusters["n_units"].max() <= 3
