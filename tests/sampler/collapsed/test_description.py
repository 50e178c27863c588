"""The model of the counts against known truths and annealed importance sampling."""

import numpy as np
import pytest

import nwb_mixdpfa as mx
from analyses.approximation import compare_evidence

SHORT = {"chains": 1, "draws": 1, "progress": False}


@pytest.mark.parametrize(("offset", "members"), [(-1.0, [0, 1]), (1.0, [0, 1, 2, 3])])
def test_the_evidence_is_near_annealed_importance_sampling(offset, members):
    gap = compare_evidence(offset, members, seed=0, particles=6, steps=600)
    assert abs(gap["ours_less_annealed"]) < 2.5 + 2 * gap["its_error"]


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


def test_segments_do_not_leak_into_each_other():
    """With dynamics that restart in each segment, their order cannot matter."""
    truth = mx.simulate(n_clusters=3, units_per_cluster=7, n_bins=600, seed=1)
    counts = truth.counts.assign_coords(segment=("time", np.arange(600) // 20))
    order = np.random.default_rng(0).permutation(np.arange(600).reshape(30, 20)).ravel()
    options = {"labels": truth.labels.values, "common_gain": False, "drift": False, **SHORT}
    plain, shuffled = (mx.fit(part, **options).expected_counts.values for part in (counts, counts[:, order]))
    np.testing.assert_allclose(shuffled, plain[:, order], rtol=0.05)
