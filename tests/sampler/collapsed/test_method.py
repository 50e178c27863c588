"""The collapsed method against known truths and annealed importance sampling."""

import numpy as np
import pandas as pd
import pytest
from scipy.ndimage import gaussian_filter1d
from sklearn.metrics import adjusted_rand_score

import nwb_mixdpfa as mx
from analyses.approximation import collapsed, compare_evidence
from nwb_mixdpfa.fitting.partitions import pairs_together
from nwb_mixdpfa.questions.trust.checks import shift_units
from nwb_mixdpfa.sampler.collapsed.evidence import Evidence
from nwb_mixdpfa.sampler.collapsed.search import Search
from nwb_mixdpfa.sampler.moves import Moves, Partition

SHORT = {"chains": 2, "warmup": 4, "draws": 2, "progress": False}


@pytest.fixture(scope="module")
def truth():
    return mx.simulate(n_clusters=3, units_per_cluster=7, n_bins=600, seed=1)


@pytest.mark.parametrize(("offset", "members"), [(-1.0, [0, 1]), (1.0, [0, 1, 2, 3])])
def test_the_evidence_is_near_annealed_importance_sampling(offset, members):
    gap = compare_evidence(offset, members, seed=0, particles=6, steps=600)
    assert abs(gap["ours_less_annealed"]) < 2.5 + 2 * gap["its_error"]


def test_a_unit_is_scored_against_a_large_cluster_nearly_as_by_a_refit():
    truth = mx.simulate("sparse", units_per_cluster=[25, 3], seed=2)
    evidence = Evidence(collapsed(truth.counts).model)
    cluster = frozenset(np.flatnonzero(truth.labels == 0)[3:].tolist())
    gaps = []
    for unit in range(28):
        others = cluster - {unit}
        quick = evidence.pool(cluster).gain(unit)
        full = evidence.score(others | {unit}, cluster) - evidence.score(others, cluster)
        alone = evidence.score(frozenset([unit]))
        assert (quick > alone) == (full > alone) == (truth.labels[unit] == 0)
        gaps.append(quick - full)
    # A stranger can do much better in a refit, which may give it a factor of its own.
    assert np.median(np.abs(gaps)) < 0.5
    assert max(gaps) < 1


@pytest.mark.parametrize("options", [{}, {"init": "one"}, {"noise": "poisson"}])
def test_populations_that_differ_in_their_factors_are_found(truth, options):
    fit = mx.fit(truth.counts, **SHORT, **options)
    assert adjusted_rand_score(truth.labels, fit.labels) == 1
    assert fit.clusters["n_factors"].values.tolist() == [2, 2, 2]


def test_two_populations_shared_between_two_clusters_are_untangled(truth):
    labels = truth.labels.values.copy()
    tangled = np.flatnonzero(labels < 2)
    labels[tangled] = np.arange(len(tangled)) % 2
    method = collapsed(truth.counts)
    evidence = Evidence(method.model)
    moves = Moves(Partition(labels), evidence, method.prior, np.random.default_rng(0))
    Search(moves, evidence).untangle()
    assert adjusted_rand_score(truth.labels, labels) < 0.6
    assert adjusted_rand_score(truth.labels, moves.partition.labels) > 0.9


def test_weakly_tied_members_of_large_populations_are_reported_in_them(recordings, fewest_runs):
    session = mx.load(recordings / "allen_layout/session.nwb")
    planted = pd.read_csv(recordings / "allen_layout/planted_groups.csv", index_col=0).iloc[:, 0]
    (counts,) = mx.bin_spikes(session, ["drifting_gratings_1"], duration=50, quiet=True).values()
    fit = mx.fit(counts, progress=False)
    assert adjusted_rand_score(planted[fit.units.index], fit.labels) >= 0.9


def test_nothing_is_found_when_nothing_is_shared(truth):
    assert pairs_together(mx.fit(shift_units(truth.counts, 0), **SHORT).labels) < 0.03


def test_most_units_whose_bursts_meet_only_by_chance_stay_alone():
    rng = np.random.default_rng(0)
    rates = np.exp(2.5 * np.exp(-0.5 * ((np.arange(300) - rng.uniform(0, 300, (30, 1))) / 3) ** 2))
    assert mx.fit(rng.poisson(rates), shared=0, drift=False, **SHORT).units["clustered"].mean() < 0.5


def test_labels_draws_and_expected_counts_speak_of_one_partition(truth):
    rng, options = np.random.default_rng(0), {"shared": 0, "drift": False, **SHORT}
    lone = rng.poisson(np.exp(3 * gaussian_filter1d(rng.normal(size=(10, 600)), 8, axis=1)))
    fit = mx.fit(counts := np.vstack([truth.counts, lone]), **options)
    assert fit.map_labels.equals(fit.labels) and not fit.units["clustered"].all()
    given = mx.fit(counts, labels=fit.labels.values, **options)
    np.testing.assert_allclose(fit.expected_counts, given.expected_counts, rtol=1e-3)
    assert fit.similarity.values[fit.labels.values[:, None] != fit.labels.values].max() < 1


def test_unmodulated_units_are_left_unclustered(truth):
    flat = np.random.default_rng(0).poisson(1.0, (8, 600))
    fit = mx.fit(np.vstack([truth.counts, flat]), **SHORT)
    assert fit.units["clustered"].tolist() == [True] * 21 + [False] * 8


def test_a_common_gain_does_not_merge_populations(truth):
    rng = np.random.default_rng(0)
    gain = gaussian_filter1d(rng.normal(size=600), 5)
    fit = mx.fit(rng.poisson(truth.expected_counts.values * np.exp(0.6 * gain / gain.std())), **SHORT)
    assert adjusted_rand_score(truth.labels, fit.labels) > 0.9


def test_bands_dispersions_and_hidden_counts_given_the_partition():
    truth, rng = mx.simulate("baseline-led", n_clusters=3, units_per_cluster=8, seed=3), np.random.default_rng(0)
    dispersion, rates = np.tile([1e-4, 0.5], 12)[:, None], truth.expected_counts.values
    counts = rng.negative_binomial(1 / dispersion, 1 / (1 + dispersion * rates)).astype(float)
    hidden = rng.random(counts.shape) < 0.2
    fit = mx.fit(np.where(hidden, np.nan, counts), labels=truth.labels.values, **SHORT)

    true = truth.baseline.values[truth.labels.values]
    low, high = (fit.clusters[name].values[fit.labels.values] for name in ("baseline_low", "baseline_high"))
    assert np.mean((low < true) & (true < high)) > 0.9
    assert np.mean(high - low) < 2 * 3.92 * np.std((low + high) / 2 - true)
    assert np.median(fit.units["dispersion"][::2]) < 0.03
    assert np.median(fit.units["dispersion"][1::2]) == pytest.approx(0.5, abs=0.08)
    assert np.corrcoef(np.log(fit.expected_counts.values[hidden]), np.log(rates[hidden]))[0, 1] > 0.95


def test_segments_do_not_leak_into_each_other(truth):
    """With dynamics that restart in each segment, their order cannot matter."""
    counts = truth.counts.assign_coords(segment=("time", np.arange(600) // 20))
    order = np.random.default_rng(0).permutation(np.arange(600).reshape(30, 20)).ravel()
    options = {"labels": truth.labels.values, "common_gain": False, "drift": False, **SHORT}
    plain, shuffled = (mx.fit(part, **options).expected_counts.values for part in (counts, counts[:, order]))
    np.testing.assert_allclose(shuffled, plain[:, order], rtol=0.05)
