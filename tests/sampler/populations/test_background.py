"""Drift and shared signals, against known truths."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d
from sklearn.metrics import adjusted_rand_score

import nwb_mixdpfa as mx
from analyses.helpers import known
from analyses.helpers.panel import PANEL
from nwb_mixdpfa.core.counts import timeline_of
from nwb_mixdpfa.fitting.partitions import pairs_together

SHORT = {"chains": 2, "draws": 4, "progress": False}


def smooth(rng, n, n_bins, width):
    curves = gaussian_filter1d(rng.normal(size=(n, n_bins)), width, axis=1)
    return (curves - curves.mean(axis=1, keepdims=True)) / curves.std(axis=1, keepdims=True)


def test_populations_are_found_beneath_brain_wide_signals():
    truth = mx.simulate("brain-wide", seed=1)
    fit = mx.fit(truth.counts, **SHORT)
    assert adjusted_rand_score(truth.labels, fit.labels) > 0.9
    background = fit.background
    assert background.sizes["signal"] == 3 and "3 shared signals" in repr(fit)
    found, true = (background["coupling"] @ background["signals"]).values, (truth.coupling @ truth.signals).values
    assert np.corrcoef(found.ravel(), true.ravel())[0, 1] > 0.9
    own = np.log(truth.expected_counts.values) - true
    share = true.var(axis=1) / (true.var(axis=1) + own.var(axis=1))
    assert np.abs(background["signal_share"] - share).mean() < 0.1

    mean_coupling = background["coupling"].values[fit.labels == 0].mean(axis=0)
    first = fit.clusters.sel(cluster=0)
    np.testing.assert_allclose(first["baseline"] - first["own_baseline"], background["signals"].values @ mean_coupling)


def test_independent_populations_get_no_background():
    fit = mx.fit(mx.simulate(n_clusters=4, units_per_cluster=6, seed=2).counts, **SHORT)
    assert "No shared signal or private drift was found." in repr(fit)
    assert (fit.background["population_share"] + fit.background["private_share"]).values == pytest.approx(1)


def test_signals_of_mixed_sign_with_nothing_beneath_are_one_population():
    rng = np.random.default_rng(0)
    fit = mx.fit(rng.poisson(np.exp(0.4 * rng.normal(size=(30, 3)) @ smooth(rng, 3, 600, 8))), **SHORT)
    assert (fit.labels == 0).mean() > 0.9 and not fit.background.sizes["signal"]


@pytest.mark.parametrize("options", [{}, {"common_gain": True}, {"shared": 1}])
def test_a_gain_alone_is_no_population(options):
    rng = np.random.default_rng(0)
    log_rates = 0.25 * smooth(rng, 30, 800, 12) + 0.45 * rng.normal(1, 0.2, (30, 1)) * smooth(rng, 1, 800, 12)
    fit = mx.fit(rng.poisson(np.exp(log_rates)), **SHORT | {"chains": 1}, **options)
    assert pairs_together(fit.labels) < 0.1
    assert fit.background.sizes["signal"] == 1 and (fit.background["coupling"] > 0).all()


def drifting(seed):
    rng = np.random.default_rng(seed)
    drift = 0.5 * np.cumsum(rng.normal(size=(30, 800)), axis=1) / np.sqrt(800 / 6)
    drift -= drift.mean(axis=1, keepdims=True)
    counts = mx.simulate(n_clusters=1, units_per_cluster=30, n_bins=800).counts.copy(data=rng.poisson(np.exp(drift)))
    return counts.assign_coords(segment=("time", np.arange(800) // 10)), drift


def test_units_that_only_drift_across_trials_are_seldom_joined():
    joined = [pairs_together(mx.fit(drifting(seed)[0], draws=8, progress=False).labels) for seed in range(3)]
    assert np.mean(joined) < 0.05


def test_each_unit_s_drift_is_measured():
    counts, drift = drifting(0)
    background = mx.fit(counts, labels=np.arange(30), shared=0, **SHORT).background
    assert np.corrcoef(background["variance"] * background["drift_share"], drift.var(axis=1))[0, 1] > 0.9


def test_signals_that_would_only_replace_the_populations_of_areas_are_not_kept(recordings):
    counts = PANEL["steinmetz-2"](recordings, np.random.default_rng(0))
    for half in timeline_of(counts).halves():
        assert not mx.fit(counts[:, half], chains=1, draws=1, progress=False).background.sizes["signal"]


def test_signals_along_which_the_first_clusters_formed_are_found():
    fit = mx.fit(mx.simulate("brain-wide", seed=5, n_signals=5).counts, chains=1, draws=1, progress=False)
    assert fit.background.sizes["signal"] >= 4


def test_a_survey_bears_a_limit_on_factors_under_which_no_signal_gains():
    case = known.faint(None, seed=15)
    assert adjusted_rand_score(case.groups, mx.fit(case.counts, **SHORT).labels) > 0.2
