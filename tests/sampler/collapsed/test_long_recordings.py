"""The search in summed bins, and surveys that runs share."""

import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score

import nwb_mixdpfa as mx
from nwb_mixdpfa.fitting.run import assemble, build, prepare, run_one
from nwb_mixdpfa.sampler import runner
from nwb_mixdpfa.sampler.checkpoint import Checkpoint
from nwb_mixdpfa.sampler.collapsed.folding import unfold
from tests.fitting.toy import assert_same_fit


@pytest.fixture(scope="module")
def truth():
    return mx.simulate("brain-wide", n_clusters=4, units_per_cluster=8, n_bins=1800, n_signals=1, knot_spacing=60)


def test_sums_keep_every_spike_stay_inside_segments_and_know_how_many_bins_were_seen(truth):
    counts = truth.counts.copy().assign_coords(segment=("time", np.arange(1800) // 13))
    counts[3, 100:131] = np.nan
    coarse = build(prepare(counts)).coarse
    n_sums, data = coarse.wide_bin[-1] + 1, coarse.start.model.data
    assert n_sums < 1000
    assert all(len(set(counts["segment"].values[coarse.wide_bin == wide])) == 1 for wide in range(n_sums))
    seen = np.bincount(coarse.wide_bin, counts[3].notnull())
    sums = np.where(seen, np.bincount(coarse.wide_bin, counts[3].fillna(0)), -1)
    np.testing.assert_array_equal(unfold(data.counts, n_sums)[3], sums)
    np.testing.assert_allclose(np.exp(unfold(data.background, n_sums))[3, seen > 0], seen[seen > 0], rtol=1e-6)


@pytest.mark.usefixtures("all_cores")
def test_a_shared_survey_and_summed_bins_give_one_result_however_the_work_is_divided(truth, tmp_path, monkeypatch):
    monkeypatch.setattr(runner, "SAVE_EVERY", 0)
    save, last_saved = Checkpoint.save, {0: 2, 1: 4, 2: 5}  # in summed bins, just after them, and among the draws
    monkeypatch.setattr(Checkpoint, "save", lambda own, i, data: data["steps"] == last_saved[i] and save(own, i, data))
    options = {"chains": 3, "warmup": 4, "draws": 2}
    whole = mx.fit(truth.counts, checkpoint=tmp_path, **options)
    assert adjusted_rand_score(truth.labels, whole.labels) > 0.8
    assert_same_fit(mx.fit(truth.counts, checkpoint=tmp_path, cores=1, **options), whole)
    job = prepare(truth.counts, **options)
    assert_same_fit(assemble(job, build(job), [run_one(job, build(job), index) for index in range(3)]), whole)
