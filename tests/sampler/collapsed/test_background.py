"""Drift and shared signals: the regression against a dense twin, and the terms against known truths."""

import numpy as np
import pytest
from scipy import linalg
from scipy.ndimage import gaussian_filter1d
from scipy.special import expit
from sklearn.metrics import adjusted_rand_score

import nwb_mixdpfa as mx
from nwb_mixdpfa.core.timeline import Timeline
from nwb_mixdpfa.fitting.job import prepare
from nwb_mixdpfa.fitting.partitions import pairs_together
from nwb_mixdpfa.sampler.collapsed import CollapsedMethod
from nwb_mixdpfa.sampler.collapsed.background.linearised import Block, Linearised
from nwb_mixdpfa.sampler.collapsed.background.regression import Regression
from nwb_mixdpfa.sampler.collapsed.folding import fold_observations
from nwb_mixdpfa.sampler.interface import Observations

SHORT = {"chains": 2, "warmup": 4, "draws": 2, "progress": False}


def smooth(rng, n, n_bins, width):
    curves = gaussian_filter1d(rng.normal(size=(n, n_bins)), width, axis=1)
    return (curves - curves.mean(axis=1, keepdims=True)) / curves.std(axis=1, keepdims=True)


def test_the_weights_are_those_of_the_dense_gaussian_model():
    rng, n, n_bins, m = np.random.default_rng(0), 6, 40, 3
    restarts = np.isin(np.arange(n_bins), [0, 17])
    data = fold_observations(Observations(np.ones((n, n_bins), np.float32), Timeline(restarts)), False)
    blocks = [
        Block(np.array(members), rng.normal(size=(len(members), d)), rng.normal(1, 1, d), None)
        for members, d in (([0, 2, 5], 2), ([1, 4], 1), ([3], 1))
    ]
    slope, curvature = rng.normal(size=(n, n_bins)), rng.gamma(2, 1, (n, n_bins))
    design, present = rng.normal(size=(m, n_bins)), rng.normal(size=(n, m))
    mean, variance = rng.normal(size=m), rng.gamma(2, 0.1, (n, m))
    ours = Regression(data, Linearised(blocks, slope, curvature), design, present).solve(mean, variance)

    # The unknowns are the weights, then the offsets, then each trajectory's answer in the span of the regressors.
    time, segment = np.arange(n_bins), np.cumsum(restarts)
    columns, priors = [np.kron(np.eye(n), design.T), np.kron(np.eye(n), np.ones((n_bins, 1)))], []
    for block in blocks:
        for loadings, a in zip(block.loadings.T, expit(block.log_timescale), strict=True):
            columns.append(np.kron(np.bincount(block.members, loadings, n)[:, None], design.T))
            covariance = (segment[:, None] == segment) * a ** np.abs(time[:, None] - time)
            priors.append(design @ np.linalg.solve(covariance, design.T))
    whole = np.hstack(columns)
    joint = whole.T * curvature.ravel() @ whole + linalg.block_diag(np.zeros((n * m + n, n * m + n)), *priors)
    marginal = np.linalg.inv(np.linalg.inv(joint)[: n * m, : n * m])
    linear = (slope @ design.T).ravel() + marginal @ present.ravel() + (mean / variance).ravel()
    posterior = np.linalg.inv(marginal + np.diag(1 / variance.ravel()))
    volume = (np.linalg.slogdet(posterior)[1] - np.log(variance).sum()) / 2

    np.testing.assert_allclose(ours.mean.ravel(), posterior @ linear, rtol=1e-4, atol=1e-6)
    np.testing.assert_allclose(ours.variance.ravel(), posterior.diagonal(), rtol=1e-4)
    assert ours.volume == pytest.approx(volume, abs=1e-3)
    assert ours.evidence == pytest.approx(volume + (linear @ posterior @ linear - (mean**2 / variance).sum()) / 2, 1e-4)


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


def test_units_that_only_drift_across_trials_are_not_joined():
    rng = np.random.default_rng(0)
    drift = 0.5 * np.cumsum(rng.normal(size=(30, 800)), axis=1) / np.sqrt(800 / 6)
    drift -= drift.mean(axis=1, keepdims=True)
    counts = mx.simulate(n_clusters=1, units_per_cluster=30, n_bins=800).counts.copy(data=rng.poisson(np.exp(drift)))
    counts = counts.assign_coords(segment=("time", np.arange(800) // 10))
    fit = mx.fit(counts, **SHORT)
    assert pairs_together(fit.labels) < 0.05
    assert np.corrcoef(fit.background["variance"] * fit.background["drift_share"], drift.var(axis=1))[0, 1] > 0.9


def test_signals_along_which_the_first_clusters_formed_are_found():
    job = prepare(mx.simulate("brain-wide", seed=5, n_signals=5).counts)
    assert len(CollapsedMethod(job.observations(), job.settings).surveyed().background.signals) >= 4
