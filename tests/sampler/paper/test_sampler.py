"""The whole sampler. ``tests/fitting/test_methods.py`` covers resuming, cores and extreme units for both methods."""

import numpy as np
import pytest
from scipy import stats
from sklearn.metrics import adjusted_rand_score

import nwb_mixdpfa as mx
from nwb_mixdpfa.fitting.job import prepare
from nwb_mixdpfa.sampler.interface import Length
from nwb_mixdpfa.sampler.paper import PaperMethod
from nwb_mixdpfa.sampler.paper.describe import highest_density_band, principal_factors


@pytest.fixture(scope="module")
def truth():
    return mx.simulate("baseline-led", n_clusters=3, n_bins=400, factor_sd=0.1)


def start(counts, labels, warmup=0, **options):
    job = prepare(counts, method="paper", warmup=warmup, **options)
    method = PaperMethod(job.observations(), job.settings)
    return method.start(labels, labels is not None, 0, Length(warmup, 1), np.random.default_rng(0))


@pytest.mark.parametrize("init", ["one", "singletons"])
def test_clusters_are_found_from_either_start(truth, init):
    fit = mx.fit(truth.counts, method="paper", init=init, chains=1, warmup=100, draws=50, progress=False)
    assert adjusted_rand_score(truth.labels, fit.labels) >= 0.9


def test_a_given_partition_recovers_baselines_and_hidden_counts(truth, rng):
    hidden = rng.random(truth.counts.shape) < 0.2
    counts = truth.counts.where(~hidden).assign_coords(segment=("time", np.arange(400) // 200))
    fit = mx.fit(counts, method="paper", labels=truth.labels, chains=1, warmup=50, draws=150, progress=False)
    assert all(adjusted_rand_score(truth.labels, draw) == 1 for draw in fit.draws["labels"].values[0, ::30])
    own, true = fit.clusters.sel(cluster=fit.labels.values), truth.baseline.values[truth.labels.values]
    assert np.mean((own["baseline"].values - true) ** 2) < 0.1 * true.var()
    assert np.mean((own["baseline_low"].values < true) & (true < own["baseline_high"].values)) > 0.9
    assert fit.expected_counts.values[hidden].sum() == pytest.approx(truth.counts.values[hidden].sum(), rel=0.08)
    rebuilt = fit.units["offset"].to_numpy()[:, None] + own["baseline"].values
    for unit, loadings in enumerate(fit.units["loadings"]):
        rebuilt[unit] += own["factors"].values[unit, :, : len(loadings)] @ loadings
    assert np.abs(rebuilt - np.log(fit.expected_counts.values)).mean() < 0.06


@pytest.mark.parametrize(("units", "offset"), [(2, -2.0), (30, 3.0)])
def test_r_is_tuned_to_the_papers_acceptance_and_paths_sum_to_zero(units, offset):
    counts = mx.simulate("baseline-led", n_clusters=1, units_per_cluster=units, offset_mean=offset).counts
    chain, accepted = start(counts, np.zeros(units, int), warmup=150), []
    for _ in range(250):
        if chain.step() is not None:
            accepted.append(chain.acceptance)
    assert 0.35 < np.mean(accepted) < 0.55
    np.testing.assert_allclose(chain.partition.clusters[0].paths.sum(axis=1), 0, atol=1e-8)


def test_the_number_of_factors_follows_its_prior_where_nothing_is_known(truth):
    counts = truth.counts[:2, :12].copy(data=np.full((2, 12), np.nan))
    counts[:, 0] = 1  # a centred path is zero in the only bin observed
    chain = start(counts, np.zeros(2, int), priors={"alpha": 1.5, "max_factors": 3})
    draws = np.array([chain.step().n_factors[0] for _ in range(2000)])[::8]
    mass = stats.poisson.pmf([1, 2, 3], 1.5)
    assert stats.chisquare(np.bincount(draws)[1:], len(draws) * mass / mass.sum()).pvalue > 1e-3


def test_the_band_is_the_shortest_interval(rng):
    low, high = highest_density_band(np.column_stack([rng.exponential(size=50_000), rng.normal(size=50_000)]), 0.95)
    np.testing.assert_allclose([low, high], [[0, -1.96], [-np.log(0.05), 1.96]], atol=0.08)


def test_principal_factors_rebuild_the_modulation_whatever_its_sign(rng):
    modulation = rng.normal(size=(6, 2)) @ rng.normal(size=(2, 40))
    factors, loadings = principal_factors(modulation, 2)
    np.testing.assert_allclose(loadings @ factors.T, modulation, atol=1e-12)
    np.testing.assert_allclose(loadings.T @ loadings / 6, np.eye(2), atol=1e-12)
    np.testing.assert_allclose(principal_factors(-modulation, 2)[1], loadings, atol=1e-12)
    assert factors[:, 0].std() > factors[:, 1].std()
