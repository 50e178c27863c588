"""The default method against known truths."""

import numpy as np
import pandas as pd
import pytest
from scipy.ndimage import gaussian_filter1d
from sklearn.metrics import adjusted_rand_score

import nwb_mixdpfa as mx
from analyses.helpers import known
from nwb_mixdpfa.fitting.partitions import pairs_together
from nwb_mixdpfa.fitting.run import assemble, build, prepare, run_one
from nwb_mixdpfa.questions.trust.checks import shift_units
from nwb_mixdpfa.sampler import runner
from nwb_mixdpfa.sampler.checkpoint import Checkpoint
from tests.fitting.toy import assert_same_fit

SHORT = {"chains": 2, "draws": 4, "progress": False}


@pytest.fixture(scope="module")
def truth():
    return mx.simulate(n_clusters=3, units_per_cluster=7, n_bins=600, seed=1)


@pytest.mark.parametrize("options", [{}, {"init": "one"}, {"noise": "poisson"}])
def test_populations_that_differ_in_their_factors_are_found(truth, options):
    fit = mx.fit(truth.counts, **SHORT, **options)
    assert adjusted_rand_score(truth.labels, fit.labels) == 1
    assert fit.clusters["n_factors"].values.tolist() == [2, 2, 2]


def test_weakly_tied_members_of_large_populations_are_reported_in_them(recordings):
    session = mx.load(recordings / "allen_layout/session.nwb")
    planted = pd.read_csv(recordings / "allen_layout/planted_groups.csv", index_col=0).iloc[:, 0]
    (counts,) = mx.bin_spikes(session, ["drifting_gratings_1"], duration=50, quiet=True).values()
    fit = mx.fit(counts, draws=16, progress=False)
    assert adjusted_rand_score(planted[fit.units.index], fit.labels) >= 0.9


def test_nothing_is_found_when_nothing_is_shared(truth):
    assert pairs_together(mx.fit(shift_units(truth.counts, 0), **SHORT).labels) < 0.03


def test_few_pairs_whose_single_bursts_meet_by_chance_are_joined():
    rng = np.random.default_rng(0)
    rates = np.exp(2.5 * np.exp(-0.5 * ((np.arange(300) - rng.uniform(0, 300, (30, 1))) / 3) ** 2))
    assert pairs_together(mx.fit(rng.poisson(rates), shared=0, drift=False, **SHORT).labels) < 0.12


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
    fit = mx.fit(np.vstack([truth.counts, flat]), draws=16, progress=False)
    assert fit.units["clustered"][:21].sum() >= 20 and not fit.units["clustered"][21:].any()


def test_populations_that_change_faster_than_the_bins_are_found():
    case = known.recorded(None, seed=0, bin_size=1.0)
    assert adjusted_rand_score(case.groups, mx.fit(case.counts, draws=8, progress=False).labels) > 0.8


def test_small_populations_with_three_factors_are_found():
    truth = mx.simulate("three-factors", seed=2)
    assert adjusted_rand_score(truth.labels, mx.fit(truth.counts, progress=False).labels) > 0.88


def test_a_common_gain_does_not_merge_populations(truth):
    rng = np.random.default_rng(0)
    gain = gaussian_filter1d(rng.normal(size=600), 5)
    fit = mx.fit(rng.poisson(truth.expected_counts.values * np.exp(0.6 * gain / gain.std())), **SHORT)
    assert adjusted_rand_score(truth.labels, fit.labels) > 0.9


def test_two_populations_shared_between_two_clusters_are_untangled(truth):
    labels = truth.labels.values.copy()
    labels[labels < 2] = np.arange(14) % 2
    assert adjusted_rand_score(truth.labels, labels) < 0.6
    assert adjusted_rand_score(truth.labels, mx.fit(truth.counts, init=labels, **SHORT).labels) > 0.85


def test_groups_that_burst_at_their_own_times_stay_apart():
    rng = np.random.default_rng(0)
    bursts = rng.random((3, 1200)) < 0.01
    bursts[:2, 500] = True  # one coincidence is no link
    fit = mx.fit(rng.poisson(0.05 + 12 * np.repeat(bursts, 8, axis=0)), **SHORT)
    assert adjusted_rand_score(np.arange(24) // 8, fit.labels) == 1


def test_a_ring_is_one_population_though_units_a_quarter_turn_apart_are_uncorrelated():
    rng = np.random.default_rng(0)
    angle, preferred = np.cumsum(rng.normal(0, 0.3, 2000)), np.linspace(0, 2 * np.pi, 24, endpoint=False)
    assert not mx.fit(rng.poisson(np.exp(1.5 * np.cos(angle - preferred[:, None]))), **SHORT).labels.any()


def test_bins_that_some_units_miss_together_make_no_link():
    counts = np.random.default_rng(0).poisson(4.0, (12, 1000)).astype(float)
    counts[:6, 100:900] = np.nan
    assert not mx.fit(counts, **SHORT).units["clustered"].any()


@pytest.mark.usefixtures("all_cores")
def test_one_result_however_the_work_is_divided(tmp_path, monkeypatch):
    truth = mx.simulate("brain-wide", n_clusters=4, units_per_cluster=8, n_bins=600, n_signals=1)
    monkeypatch.setattr(runner, "SAVE_EVERY", 0)
    save = Checkpoint.save
    monkeypatch.setattr(Checkpoint, "save", lambda own, i, data: data["steps"] == i + 1 and save(own, i, data))
    options = {"chains": 3, "draws": 3}
    whole = mx.fit(truth.counts, checkpoint=tmp_path, **options)
    assert adjusted_rand_score(truth.labels, whole.labels) > 0.8
    assert_same_fit(mx.fit(truth.counts, checkpoint=tmp_path, cores=1, **options), whole)
    job = prepare(truth.counts, **options)
    assert_same_fit(assemble(job, build(job), [run_one(job, build(job), index) for index in range(3)]), whole)
