"""The bands and their evidence, against plain linear algebra."""

from itertools import product

import numpy as np
import pytest
from scipy.special import comb

from nwb_mixdpfa.core.artefacts import artefact_bins
from nwb_mixdpfa.core.timeline import Timeline
from nwb_mixdpfa.sampler.bands.evidence import fit_loadings, fit_set
from nwb_mixdpfa.sampler.bands.octaves import BLOCKS, Covariances, octaves
from nwb_mixdpfa.sampler.bands.search import ALONE, search
from nwb_mixdpfa.sampler.priors import sparse_log_sizes

EVERY_BLOCK = np.ones(BLOCKS, bool)


def cut(series, starts=(0,)):
    timeline = Timeline(np.isin(np.arange(series.shape[1]), starts))
    return octaves((series - series.mean(axis=1, keepdims=True)).astype(np.float32), timeline, timeline.blocks(BLOCKS))


def bands_of(series):
    return Covariances(cut(series), sparse_log_sizes(len(series))).within(EVERY_BLOCK)


@pytest.mark.parametrize("starts", [(0,), range(0, 300, 10), (0, 1, 8, 120, 121, 250)])
def test_the_octaves_lose_nothing_but_the_mean(starts):
    series = np.random.default_rng(0).normal(size=(3, 300))
    samples = np.vstack([band.samples for band in cut(series, starts)])
    assert len(samples) == 299
    np.testing.assert_allclose(samples.T @ samples / 299, np.cov(series), atol=0.02)


def test_a_brief_wave_is_in_its_own_octave_and_block():
    bins = np.arange(1600)
    bands = cut((np.cos(2 * np.pi * bins / 6) * np.exp(-(((bins - 750) / 20) ** 2)))[None])
    energy = np.array([np.bincount(band.blocks, band.samples[:, 0] ** 2, BLOCKS) for band in bands])
    assert energy[1, 7] > 0.98 * energy.sum()  # periods of 4 to 8 bins, in bins 700 to 800


def test_the_ends_of_trials_are_no_steps():
    levels = np.random.default_rng(0).normal(size=(1, 20))
    fastest = cut(np.repeat(levels, 16, axis=1), range(0, 320, 16))[0]
    assert np.abs(fastest.samples).max() < 1e-5


def test_the_covariances_of_some_blocks_are_those_of_their_samples():
    bands, chosen = cut(np.random.default_rng(0).normal(size=(40, 600))), np.arange(BLOCKS) % 3 == 0
    found, apart = Covariances(bands, sparse_log_sizes(40)).within(chosen), ~np.eye(40, dtype=bool)
    for b, band in enumerate(bands):
        own = band.samples[chosen[band.blocks]]
        assert found.sizes[b] == len(own)
        np.testing.assert_allclose(found.covariance[:, b][apart], (own.T @ own / len(own))[apart], atol=1e-5)


def test_the_evidence_is_the_gaussian_likelihood_less_the_cost_of_its_parameters():
    rng, truth = np.random.default_rng(1), np.array([0.8, -0.5, 0.6, 0.3, -0.7])
    bands = bands_of(np.outer(truth, rng.normal(size=8000)) + rng.normal(size=(5, 8000)))
    fit, ratio = fit_set(bands, np.arange(5), np.sign(truth)), 0.0
    for b, size in enumerate(bands.sizes):
        sample = bands.covariance[:, b].astype(float)
        model = fit.power[b] * np.outer(fit.loadings, fit.loadings) + np.diag(fit.loadings / fit.filters[:, b])
        misfit = np.linalg.slogdet(model)[1] + np.trace(np.linalg.solve(model, sample))
        ratio += size / 2 * (np.log(sample.diagonal()).sum() + 5 - misfit)
    assert ratio > 1500 and 10 < ratio - fit.value < 60
    found = fit_loadings(bands, np.arange(5))
    np.testing.assert_allclose(found * np.sign(found[0]), truth / np.sqrt(np.mean(truth**2)), atol=0.08)


@pytest.mark.parametrize("seed", range(3))
def test_the_search_finds_the_best_of_all_partitions(seed):
    rng = np.random.default_rng(seed)
    loadings = np.array([[1, 0], [-1, 0], [1, 0.3], [0, 1], [0.3, 1], [0, 0]]) * rng.uniform(0.5, 0.9, (6, 1))
    bands = bands_of(loadings @ rng.normal(size=(2, 1500)) + rng.normal(size=(6, 1500)))
    values = {}
    for mask in product([False, True], repeat=6):
        members = np.flatnonzero(mask)
        values[mask] = fit_set(bands, members, fit_loadings(bands, members)).value if len(members) > 1 else 0.0
    best = max(
        sum(values[tuple(label == slot for label in labels)] for slot in range(3))
        for labels in product(range(ALONE, 3), repeat=6)
    )
    labels, _, value = search(bands)
    assert value == pytest.approx(best, abs=2) and labels[5] == ALONE


def test_an_assembly_pays_for_the_choice_of_its_members_and_never_less_for_one_more():
    np.testing.assert_allclose(sparse_log_sizes(8), -np.log([1, 1, *comb(8, [2, 3, 4, 4, 4, 4, 4])]))


def test_artefacts_are_the_rare_bins_in_which_most_units_fire():
    counts = np.random.default_rng(0).poisson(0.5, (40, 1000)).astype(float)
    counts[:6, 5::100] += 12  # the events of an assembly
    counts[::2, 100:200] = np.nan
    assert not artefact_bins(counts).any()
    counts[:, [7, 150, 999]] += 3
    assert np.flatnonzero(artefact_bins(counts)).tolist() == [7, 150, 999]
