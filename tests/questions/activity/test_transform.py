from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import nwb_mixdpfa as mx
from tests.questions.activity.known import BIN, ar1, held_fit, log_rates, spikes

LABELS = np.repeat(np.arange(4), 8)
N_ALONE = 16  # units that drift and follow the background, and belong to no population


def correlation(one, other):
    return np.corrcoef(one, other)[0, 1]


def agreement(fit, followed):
    """The lowest correlation of any population's trajectory with the fit's."""
    found = []
    for cluster in fit.units["cluster"][fit.units["clustered"]].unique():
        one, other = fit.clusters.sel(cluster=cluster), followed.sel(cluster=cluster)
        found.append(correlation(one["baseline"], other["baseline"]))
        found += [correlation(one["factors"][:, k], other["factors"][:, k]) for k in range(int(one["n_factors"]))]
    return min(found)


@pytest.fixture(scope="module")
def world():
    """A fit under a shared signal, a covariate and drift, and a way to draw more of the same."""
    rng = np.random.default_rng(0)
    loadings, (coupling, weights) = rng.normal(size=len(LABELS)), rng.normal(size=(2, len(LABELS) + N_ALONE))

    def draw(n_bins, seed):
        rng = np.random.default_rng(seed)
        paths, (signal, speed) = 0.5 * ar1(rng, 4, 2, n_bins, timescale=8), ar1(rng, 2, n_bins)
        drift = np.cumsum(rng.normal(size=(len(weights), n_bins)), axis=1) / np.sqrt(n_bins)
        background = np.outer(0.4 * coupling, signal) + np.outer(0.3 + 0.2 * weights, speed) + drift
        counts = spikes(rng, np.pad(log_rates(paths, LABELS, loadings), ((0, N_ALONE), (0, 0))) + background)
        return counts, paths, pd.Series(speed, counts["time"].values, name="speed")

    counts, _, speed = draw(800, 1)
    return held_fit(counts, [*LABELS, *[-1] * N_ALONE], covariates=speed, shared=1), draw


def test_the_fitted_counts_give_the_fit_back(world):
    fit, _ = world
    assert fit.background.attrs["drift_cosines"]
    followed = mx.transform(fit, fit.counts)
    assert set(fit.clusters) <= set(followed) and followed["factors"].dims == fit.clusters["factors"].dims
    assert agreement(fit, followed) > 0.98
    assert np.abs(followed["level"]).max() < 0.1


@pytest.mark.parametrize("given", [True, False])
def test_new_counts_give_their_own_trajectories_without_the_background(world, given):
    fit, draw = world
    counts, paths, speed = draw(2000, 2)
    followed = mx.transform(fit, counts, covariates=speed if given else None)
    for cluster in range(4):
        own = followed.sel(cluster=cluster)
        found = np.column_stack([np.ones(2000), own["own_baseline"], own["factors"][:, : int(own["n_factors"])]])
        for truth in paths[cluster]:
            assert correlation(truth, found @ np.linalg.lstsq(found, truth, rcond=None)[0]) > 0.75
        assert abs(correlation(own["own_baseline"], speed)) < 0.3


def test_a_population_that_doubles_its_rate_has_a_higher_baseline(world):
    fit, draw = world
    first, second = draw(800, 1)[0], np.random.default_rng(3).poisson(fit.expected_counts.values)
    louder = first + second * (fit.labels.values == 2)[:, None]
    change = mx.transform(fit, louder)["level"] - mx.transform(fit, first)["level"]
    np.testing.assert_allclose(change[:4], [0, 0, np.log(2), 0], atol=0.12)


def test_units_are_matched_by_id_and_may_be_missing_for_a_while(world):
    fit, draw = world
    counts = draw(300, 4)[0]
    counts[:8, 100:140] = np.nan
    followed = mx.transform(fit, counts)
    np.testing.assert_allclose(mx.transform(fit, counts[::-1])["baseline"], followed["baseline"])
    np.testing.assert_allclose(mx.transform(fit, counts.values)["baseline"], followed["baseline"], atol=1e-4)
    width = (followed["baseline_high"] - followed["baseline_low"]).sel(cluster=int(fit.labels[0]))
    assert width[120] > 1.3 * width[:90].mean()


def test_a_fit_without_a_background_and_one_of_trials():
    rng = np.random.default_rng(5)
    response = np.outer(rng.normal(size=len(LABELS)), np.tile(np.hanning(20), 30))
    counts = spikes(rng, log_rates(0.5 * ar1(rng, 4, 2, 600), LABELS, rng.normal(size=len(LABELS))) + response, 20)
    fit = held_fit(counts, LABELS, covariates="trial_average")
    assert agreement(fit, mx.transform(fit, counts)) > 0.98
    fit = held_fit(counts, LABELS, shared=0, drift=False)
    stored = replace(fit, background=None, clusters=fit.clusters.drop_vars("own_baseline"))
    assert agreement(fit, mx.transform(stored, counts)) > 0.98


@pytest.mark.parametrize("question", [mx.transform, mx.reactivation])
def test_other_counts_are_refused_with_a_remedy(world, question):
    fit, _ = world
    for counts, remedy in [
        (fit.counts[2:], "lack 2 of the fit's 48 units: 100, 101.*units=fit.units.index"),
        (fit.counts.values[2:], "a row for each"),
        (fit.counts.assign_attrs(bin_size=0.5), "bin_size=0.1"),
        ({"sleep": fit.counts}, r"counts\['sleep'\]"),
        (fit.counts / 3, "whole spike counts"),
    ]:
        with pytest.raises(mx.InputError, match=remedy):
            question(fit, counts)
    with pytest.raises(mx.InputError, match=r"fits\[name\]"):
        question({"rest": fit}, fit.counts)
    with pytest.warns(UserWarning, match="Equal ids"):
        question(replace(fit, counts=fit.counts.assign_attrs(identifier="a")), fit.counts.assign_attrs(identifier="b"))


def test_covariates_must_be_the_fitted_ones(world):
    fit, draw = world
    counts, _, speed = draw(100, 6)
    with pytest.raises(mx.InputError, match="covariate 'speed'"):
        mx.transform(fit, counts, covariates=speed.rename("pupil"))


def test_timescales_and_shares_are_the_simulated_ones():
    rng = np.random.default_rng(7)
    paths = np.array([[0.3 * ar1(rng, 4000, timescale=20), 0.6 * ar1(rng, 4000, timescale=3)]])
    loadings = np.linspace(-1, 1, 16) / np.linspace(-1, 1, 16).std()
    fit = held_fit(spikes(rng, log_rates(paths, np.zeros(16, int), loadings)), np.zeros(16, int))
    table = mx.describe_factors(fit).set_index("trajectory")
    np.testing.assert_allclose(table["timescale"], [20 * BIN, 3 * BIN], rtol=0.3)
    np.testing.assert_allclose(table["variance_share"], [0.2, 0.8], atol=0.06)
    np.testing.assert_allclose(fit.clusters["baseline_variance"], 0.3**2, rtol=0.35)


def test_a_fit_stored_without_its_dynamics_gives_the_same_answers(world):
    fit, _ = world
    dynamics = ["baseline_variance", "baseline_ar", "factor_variance", "factor_ar"]
    stored = replace(fit, clusters=fit.clusters.drop_vars(dynamics))
    np.testing.assert_allclose(mx.describe_factors(stored)["timescale"], mx.describe_factors(fit)["timescale"], 0.15)
    assert agreement(fit, mx.transform(stored, fit.counts)) > 0.98
