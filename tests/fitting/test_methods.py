"""What ``fit`` promises, on the real samplers."""

import numpy as np
import pytest

import nwb_mixdpfa as mx
from nwb_mixdpfa.fitting.run import assemble, build, prepare, run_one
from nwb_mixdpfa.sampler import runner
from nwb_mixdpfa.sampler.checkpoint import Checkpoint
from tests.fitting.toy import assert_same_fit

pytestmark = pytest.mark.parametrize("method", ["paper", "collapsed"])


@pytest.fixture
def counts():
    counts = mx.simulate(n_clusters=3, units_per_cluster=4, n_bins=80).counts
    return counts.assign_coords(segment=("time", np.arange(80) // 30))


def test_cores_and_separate_chains_change_nothing(method, counts, all_cores):
    options = {"method": method, "chains": 3, "draws": 6, "warmup": 4}
    fit = mx.fit(counts, **options)
    assert_same_fit(fit, mx.fit(counts, cores=1, **options))
    job = prepare(counts, **options)
    assert_same_fit(fit, assemble(job, build(job), [run_one(job, build(job), index) for index in range(3)]))


@pytest.mark.parametrize("last_saved", [2, 4, 7])
def test_resuming_from_any_iteration_is_exact(method, counts, last_saved, tmp_path, monkeypatch):
    options = {"method": method, "chains": 2, "draws": 8, "warmup": 4, "checkpoint": tmp_path}
    save = Checkpoint.save
    monkeypatch.setattr(runner, "SAVE_EVERY", 0)
    monkeypatch.setattr(Checkpoint, "save", lambda self, i, data: data["steps"] == last_saved and save(self, i, data))
    whole = mx.fit(counts, **options)
    assert len(list(tmp_path.glob("*/*.npz"))) == 2
    assert_same_fit(mx.fit(counts, **options), whole)


@pytest.mark.parametrize("labels", [None, np.arange(12) // 2])
def test_silent_busy_and_unobserved_units_give_no_nan(method, counts, labels):
    counts[0], counts[1], counts[2] = 0, np.nan, 5000 + counts[2]
    counts[:, 28:33] = np.nan
    fit = mx.fit(counts, method=method, chains=2, draws=6, warmup=6, labels=labels)
    parts = fit.expected_counts, fit.draws["log_density"], fit.clusters["baseline_low"], fit.units["offset"]
    assert all(np.isfinite(part).all() for part in parts)
    assert fit.expected_counts[0].mean() < 0.3
    assert float(fit.expected_counts[2].median()) == pytest.approx(5000, rel=0.05)
